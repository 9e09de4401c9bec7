import { Names, RemovalPolicy } from 'aws-cdk-lib';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as logs from 'aws-cdk-lib/aws-logs';
import * as secretsmanager from 'aws-cdk-lib/aws-secretsmanager';
import { Construct } from 'constructs';
import type { Role } from '../lib/settings/settings.ts';
import { accept } from './accept.ts';
import type { Network } from './network.ts';
import type { Options } from './options.ts';
import type { DataAccess, Storage } from './storage.ts';

const DATA_ACCESS: Record<Role, DataAccess> = { 'front-end': 'write', node: 'read', events: 'none' };

/** What one kind of process runs with. */
export interface Workload {
  role: iam.Role;
  logGroup: logs.LogGroup;
  environment: Record<string, string>;
}

/** What the functions and the tasks have in common. Settings and rights are handed out together, so that they agree. */
export class Workloads extends Construct {
  readonly clientKeys: secretsmanager.Secret;
  readonly fleetToken: secretsmanager.Secret;
  /** The `service` dimension of this deployment's metrics. */
  readonly service: string;
  readonly options: Options;
  readonly network: Network;
  readonly storage: Storage;

  constructor(scope: Construct, id: string, options: Options, network: Network, storage: Storage) {
    super(scope, id);
    this.options = options;
    this.network = network;
    this.storage = storage;
    this.service = Names.uniqueResourceName(scope, { maxLength: 100, separator: '-' });

    // Any change to a generateSecretString makes CloudFormation overwrite the secret in every deployment.
    this.clientKeys = new secretsmanager.Secret(this, 'ClientKeys', {
      description: 'S3 cache: one client key, or a list of them',
      generateSecretString: {
        secretStringTemplate: JSON.stringify({ accessKeyId: 'S3CACHEADMIN', access: 'admin' }),
        generateStringKey: 'secretAccessKey',
        passwordLength: 40,
        excludePunctuation: true,
      },
    });
    this.fleetToken = new secretsmanager.Secret(this, 'FleetToken', {
      description: 'S3 cache: the token of gRPC calls',
      generateSecretString: { passwordLength: 48, excludePunctuation: true },
    });
    accept(this.clientKeys, {
      SMG4: 'Clients outside the stack hold these keys, so their owner decides when to rotate.',
    });
    accept(this.fleetToken, { SMG4: 'It is of use only inside the security groups. A new value is picked up live.' });
  }

  create(scope: Construct, kind: Role, runsOn: 'lambda' | 'ecs-tasks'): Workload {
    const role = new iam.Role(scope, 'Role', { assumedBy: new iam.ServicePrincipal(`${runsOn}.amazonaws.com`) });
    const logGroup = new logs.LogGroup(scope, 'Logs', {
      retention: logs.RetentionDays.ONE_MONTH,
      // They outlive a failed deployment, which they explain.
      removalPolicy: RemovalPolicy.RETAIN,
    });
    if (runsOn === 'lambda') logGroup.grantWrite(role);
    this.storage.grant(role, DATA_ACCESS[kind]);

    const secrets = {
      FLEET_TOKEN_SECRET: this.fleetToken.secretArn,
      ...(kind === 'front-end' && { CLIENT_KEYS_SECRET: this.clientKeys.secretArn }),
    };
    role.addToPolicy(
      new iam.PolicyStatement({ actions: ['secretsmanager:GetSecretValue'], resources: Object.values(secrets) }),
    );
    const environment = {
      ...this.options.settings,
      ...this.storage.environment,
      ...secrets,
      ...(this.options.dryRun && { CACHE_DRYRUN: 'true' }),
      CLOUDWATCH_SERVICE: this.service,
    };
    return { role, logGroup, environment };
  }

  /** Starts `runner` after all that it needs, and stops it before the roster's bucket is emptied. */
  order(runner: Construct, { role }: Workload): void {
    const { vpc, subnets } = this.network;
    runner.node.addDependency(role, this.storage.roster, vpc.selectSubnets(subnets).internetConnectivityEstablished);
  }
}
