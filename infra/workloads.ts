import { Names, RemovalPolicy } from 'aws-cdk-lib';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as logs from 'aws-cdk-lib/aws-logs';
import * as secretsmanager from 'aws-cdk-lib/aws-secretsmanager';
import { Construct } from 'constructs';
import type { Role } from '../lib/settings/settings.ts';
import { accept } from './accept.ts';
import { CanaryKeys } from './canary-keys.ts';
import type { Network } from './network.ts';
import { type Options, OptionsError } from './options.ts';
import { clientRolesOf, TOKEN } from './settings.ts';
import type { DataAccess, Storage } from './storage.ts';

const MAX_LAMBDA_ENVIRONMENT_BYTES = 4096;
/** A guess at a name or an ARN that only the deployment knows. */
const BYTES_PER_TOKEN = 90;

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
  readonly canaryKeys: CanaryKeys | undefined;
  /** The `service` dimension of this deployment's metrics. */
  readonly service: string;

  constructor(
    scope: Construct,
    id: string,
    readonly options: Options,
    readonly network: Network,
    readonly storage: Storage,
  ) {
    super(scope, id);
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
    this.canaryKeys = options.canary ? new CanaryKeys(this, 'Canary', storage) : undefined;
    accept(this.clientKeys, {
      SMG4: 'Clients outside the stack hold these keys, so their owner decides when to rotate.',
    });
    accept(this.fleetToken, { SMG4: 'It is of use only inside the security groups. A new value is picked up live.' });
  }

  /** A role that may do nothing yet, and a log. */
  identity(scope: Construct, runsOn: 'lambda' | 'ecs-tasks'): Omit<Workload, 'environment'> {
    const role = new iam.Role(scope, 'Role', { assumedBy: new iam.ServicePrincipal(`${runsOn}.amazonaws.com`) });
    const logGroup = new logs.LogGroup(scope, 'Logs', {
      retention: this.options.logRetention,
      // They outlive a failed deployment, which they explain.
      removalPolicy: RemovalPolicy.RETAIN,
    });
    if (runsOn === 'lambda') logGroup.grantWrite(role);
    return { role, logGroup };
  }

  create(scope: Construct, kind: Role, runsOn: 'lambda' | 'ecs-tasks'): Workload {
    const { role, logGroup } = this.identity(scope, runsOn);
    const access: Record<Role, DataAccess> = { 'front-end': this.options.access, node: 'fill', events: 'none' };
    this.storage.grant(role, access[kind]);

    const secrets = {
      FLEET_TOKEN_SECRET: this.fleetToken.secretArn,
      ...(kind === 'front-end' && { CLIENT_KEYS_SECRET: this.clientKeys.secretArn }),
    };
    const extraKeys = (kind === 'front-end' && this.canaryKeys?.arns) || [];
    const resources = [...Object.values(secrets), ...extraKeys];
    role.addToPolicy(new iam.PolicyStatement({ actions: ['secretsmanager:GetSecretValue'], resources }));
    const { CLIENT_ROLES_HOSTS: _, ...settings } = this.options.settings ?? {};
    const environment = {
      ...settings,
      ...this.storage.environment,
      ...(kind === 'front-end' && this.frontEndEnvironment(runsOn)),
      ...secrets,
      // Not in CLIENT_KEYS_SECRET, since during an update a function runs its old code with its new settings.
      ...(extraKeys.length > 0 && { CLIENT_KEYS_EXTRA_SECRETS: extraKeys.join(',') }),
      ...(this.options.dryRun && { CACHE_DRYRUN: 'true' }),
      ...(kind === 'front-end' && this.options.events !== 'none' && { EVENTS_EXPECTED: 'true' }),
      CLOUDWATCH_SERVICE: this.service,
    };
    if (runsOn === 'lambda') requireRoomInLambda(environment);
    return { role, logGroup, environment };
  }

  private frontEndEnvironment(runsOn: 'lambda' | 'ecs-tasks'): Record<string, string> {
    const roles = clientRolesOf(this.options);
    return {
      ...this.storage.frontEndEnvironment,
      ...(roles.length > 0 && { CLIENT_ROLES: JSON.stringify(roles) }),
      // Lambda passes on only requests that name its own host. The private endpoint lists its names itself.
      ...(roles.length > 0 && runsOn === 'lambda' && { CLIENT_ROLES_HOSTS: '*' }),
    };
  }

  /** Starts `runner` after all that it needs, and stops it before the roster's bucket is emptied. */
  order(runner: Construct, { role }: Workload): void {
    const { vpc, subnets } = this.network;
    runner.node.addDependency(role, this.storage.roster, vpc.selectSubnets(subnets).internetConnectivityEstablished);
  }
}

/** Lambda would refuse it only halfway through the deployment. */
function requireRoomInLambda(environment: Record<string, string>): void {
  const sizeOf = (value: unknown): number =>
    Buffer.byteLength(JSON.stringify(value).replace(TOKEN, 'x'.repeat(BYTES_PER_TOKEN)));
  const size = sizeOf(environment);
  if (size <= MAX_LAMBDA_ENVIRONMENT_BYTES) return;
  const [largest] = Object.keys(environment).sort((a, b) => sizeOf(environment[b]) - sizeOf(environment[a]));
  throw new OptionsError([
    `a function's settings take about ${size} bytes, and Lambda allows ${MAX_LAMBDA_ENVIRONMENT_BYTES}: shorten ${largest}`,
  ]);
}
