import * as ec2 from 'aws-cdk-lib/aws-ec2';
import { Construct } from 'constructs';
import { accept } from './accept.ts';
import { type Options, OptionsError } from './options.ts';

export const GRPC_PORT = 7070;

export class Network extends Construct {
  readonly vpc: ec2.IVpc;
  readonly subnets: ec2.SubnetSelection;
  /** Of the nodes. It admits gRPC from itself and from `callers`, and nothing else. */
  readonly nodes: ec2.SecurityGroup;
  /** Of whatever calls the nodes: the front ends and the invalidation function. */
  readonly callers: ec2.SecurityGroup;

  constructor(scope: Construct, id: string, options: Options) {
    super(scope, id);
    this.vpc = options.vpc ?? this.newVpc(options.natGateways ?? 2);
    const { subnets, availabilityZones, hasPublic } = this.vpc.selectSubnets(options.vpcSubnets);
    if (hasPublic || new Set(availabilityZones).size < 2)
      throw new OptionsError(['the subnets must be private, and in two availability zones or more']);
    this.subnets = { subnets };

    const { vpc } = this;
    this.callers = new ec2.SecurityGroup(this, 'Callers', { vpc, description: 'S3 cache: front ends and events' });
    this.nodes = new ec2.SecurityGroup(this, 'Nodes', { vpc, description: 'S3 cache: nodes' });
    this.nodes.addIngressRule(this.callers, ec2.Port.tcp(GRPC_PORT), 'Reads, holds and invalidations');
    this.nodes.addIngressRule(this.nodes, ec2.Port.tcp(GRPC_PORT), 'Nodes probe each other');
  }

  /** S3 is reached through the gateway endpoint, which is free, so NAT carries only image manifests, logs and secrets. */
  private newVpc(natGateways: number): ec2.Vpc {
    const vpc = new ec2.Vpc(this, 'Vpc', {
      maxAzs: 2,
      natGateways,
      restrictDefaultSecurityGroup: false,
      subnetConfiguration: [
        { name: 'Private', subnetType: ec2.SubnetType.PRIVATE_WITH_EGRESS, cidrMask: 20 },
        { name: 'Public', subnetType: ec2.SubnetType.PUBLIC, cidrMask: 24, mapPublicIpOnLaunch: false },
      ],
      gatewayEndpoints: { S3: { service: ec2.GatewayVpcEndpointAwsService.S3 } },
    });
    accept(vpc, { VPC7: 'Flow logs are billed by volume. Call vpc.addFlowLog() where they are wanted.' });
    return vpc;
  }
}
