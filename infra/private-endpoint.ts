import { Duration } from 'aws-cdk-lib';
import type { IMetric } from 'aws-cdk-lib/aws-cloudwatch';
import * as ec2 from 'aws-cdk-lib/aws-ec2';
import * as elb from 'aws-cdk-lib/aws-elasticloadbalancingv2';
import type * as iam from 'aws-cdk-lib/aws-iam';
import { Construct } from 'constructs';
import { accept } from './accept.ts';
import { ADMIN_PORT, type Containers } from './containers.ts';
import type { Endpoint } from './endpoint.ts';
import { PERIOD } from './metrics.ts';
import type { Workloads } from './workloads.ts';

const S3_PORT = 8080;

/** `serve` behind a Network Load Balancer, which passes bytes on as they are and so cannot break a signature. */
export class PrivateEndpoint extends Construct implements Endpoint {
  readonly url: string;
  readonly role: iam.Role;
  readonly unhealthy: IMetric;
  readonly throttles = [];
  readonly loadBalancer: elb.NetworkLoadBalancer;

  constructor(scope: Construct, id: string, { options, network }: Workloads, containers: Containers) {
    super(scope, id);
    const { vpc, subnets, callers } = network;
    const { certificate, allowFrom } = typeof options.privateEndpoint === 'object' ? options.privateEndpoint : {};
    const port = certificate ? 443 : 80;

    const front = new ec2.SecurityGroup(this, 'Front', { vpc, description: 'S3 cache: load balancer' });
    const back = new ec2.SecurityGroup(this, 'Back', { vpc, description: 'S3 cache: private front ends' });
    for (const peer of allowFrom ?? [ec2.Peer.ipv4(vpc.vpcCidrBlock)])
      front.addIngressRule(peer, ec2.Port.tcp(port), 'S3 clients');
    if (!allowFrom)
      accept(front, { EC23: "The rule admits the VPC's own range, which is not known before deployment." });
    back.addIngressRule(front, ec2.Port.tcp(S3_PORT), 'S3 requests');
    back.addIngressRule(front, ec2.Port.tcp(ADMIN_PORT), 'Health checks');

    this.loadBalancer = new elb.NetworkLoadBalancer(this, 'LoadBalancer', {
      vpc,
      vpcSubnets: subnets,
      internetFacing: false,
      // Bytes between zones are billed. DNS sends a client to another zone only if its own has no healthy task.
      crossZoneEnabled: false,
      clientRoutingPolicy: elb.ClientRoutingPolicy.AVAILABILITY_ZONE_AFFINITY,
      securityGroups: [front],
    });
    accept(this.loadBalancer, { ELB2: 'A Network Load Balancer logs only TLS handshakes, not requests.' });
    const hosts = [this.loadBalancer.loadBalancerDnsName, options.settings?.CLIENT_ROLES_HOSTS || []].flat();
    const zones = new Set(vpc.selectSubnets(subnets).availabilityZones).size;

    const service = containers.addService(this, {
      kind: 'front-end',
      command: 'serve',
      cpu: 1024,
      memoryMiB: 2048,
      port: S3_PORT,
      securityGroups: [back, callers],
      environment: {
        CACHE_LOCAL_SIZE_BYTES: options.settings?.CACHE_LOCAL_SIZE_BYTES ?? '768MiB',
        LISTEN_ADDR: `0.0.0.0:${S3_PORT}`,
        ADMIN_ADDR: `0.0.0.0:${ADMIN_PORT}`,
        ...(certificate && { TLS_OFFLOADED: 'true' }),
        ...(options.clientRoles?.length && { CLIENT_ROLES_HOSTS: hosts.join(',') }),
      },
      minTasks: zones,
      maxTasks: Math.max(zones, 2 * options.maxNodes),
    });

    const tls = certificate && { certificates: [certificate], sslPolicy: elb.SslPolicy.RECOMMENDED_TLS };
    const targets = this.loadBalancer.addListener('S3', { port, ...tls }).addTargets('Serve', {
      port: S3_PORT,
      protocol: elb.Protocol.TCP,
      targets: [service],
      deregistrationDelay: Duration.seconds(60),
      healthCheck: {
        protocol: elb.Protocol.HTTP,
        port: String(ADMIN_PORT),
        path: '/readyz',
        interval: Duration.seconds(10),
        healthyThresholdCount: 2,
      },
    });

    this.url = `${certificate ? 'https' : 'http'}://${this.loadBalancer.loadBalancerDnsName}`;
    this.role = service.taskDefinition.taskRole as iam.Role;
    this.unhealthy = targets.metrics.unHealthyHostCount({
      statistic: 'Maximum',
      period: PERIOD,
      label: 'Unhealthy tasks',
    });
  }
}
