import { Duration } from 'aws-cdk-lib';
import type * as ec2 from 'aws-cdk-lib/aws-ec2';
import { Platform } from 'aws-cdk-lib/aws-ecr-assets';
import * as ecs from 'aws-cdk-lib/aws-ecs';
import { Construct } from 'constructs';
import type { Role } from '../lib/settings/settings.ts';
import { accept } from './accept.ts';
import { bundlePath } from './assets.ts';
import { addDisk, ephemeralStorageFor } from './disk.ts';
import type { Workloads } from './workloads.ts';

export const ADMIN_PORT = 9090;

/** /healthz says that the process answers. If it asked for a lease, an outage of S3 would restart the whole fleet. */
const HEALTH_CHECK = `fetch('http://127.0.0.1:' + process.env.ADMIN_ADDR.split(':')[1] + '/healthz').then((r) => process.exit(r.ok ? 0 : 1))`;

interface ServiceShape {
  kind: Role;
  command: 'node' | 'serve';
  cpu: number;
  memoryMiB: number;
  diskGiB?: number | undefined;
  port: number;
  securityGroups: ec2.ISecurityGroup[];
  environment: Record<string, string>;
  minTasks: number;
  maxTasks: number;
  /** Its tasks hand their cache to each other, so they are replaced one at a time and get longer to stop. */
  handsOver?: boolean;
}

/** The cluster and the image, which nodes and the private endpoint share. */
export class Containers extends Construct {
  private readonly cluster: ecs.Cluster;
  private readonly image = ecs.ContainerImage.fromAsset(bundlePath('image'), { platform: Platform.LINUX_ARM64 });
  private readonly workloads: Workloads;

  constructor(scope: Construct, id: string, workloads: Workloads) {
    super(scope, id);
    this.workloads = workloads;
    this.cluster = new ecs.Cluster(this, 'Cluster', { vpc: workloads.network.vpc });
    accept(this.cluster, {
      ECS4: "Container Insights is billed by the metric; the free ones and the cache's own suffice.",
    });
  }

  addService(scope: Construct, shape: ServiceShape): ecs.FargateService {
    const workload = this.workloads.create(scope, shape.kind, 'ecs-tasks');
    const taskDefinition = new ecs.FargateTaskDefinition(scope, 'Task', {
      cpu: shape.cpu,
      memoryLimitMiB: shape.memoryMiB,
      ephemeralStorageGiB: shape.diskGiB && ephemeralStorageFor(shape.diskGiB),
      taskRole: workload.role,
      runtimePlatform: {
        cpuArchitecture: ecs.CpuArchitecture.ARM64,
        operatingSystemFamily: ecs.OperatingSystemFamily.LINUX,
      },
    });
    const container = taskDefinition.addContainer('s3-cache', {
      image: this.image,
      command: [shape.command],
      environment: { ...workload.environment, ...shape.environment },
      // On the container too, where the process can see it and shrink its cache.
      memoryLimitMiB: shape.memoryMiB,
      portMappings: [{ containerPort: shape.port }],
      readonlyRootFilesystem: true,
      logging: ecs.LogDrivers.awsLogs({
        logGroup: workload.logGroup,
        streamPrefix: shape.command,
        // Logs are written synchronously, so a slow CloudWatch must not hold up the pipe.
        mode: ecs.AwsLogDriverMode.NON_BLOCKING,
      }),
      healthCheck: {
        command: ['CMD', 'node', '-e', HEALTH_CHECK],
        interval: Duration.seconds(15),
        timeout: Duration.seconds(10),
        startPeriod: Duration.seconds(60),
      },
      // To finish requests and write the last metrics. Two minutes are the most that Fargate allows.
      stopTimeout: Duration.seconds(shape.handsOver ? 120 : 60),
    });
    if (shape.diskGiB) addDisk(container, shape.diskGiB);
    accept(taskDefinition, {
      ECS2: 'The environment holds settings and the ARNs of secrets, and no secret.',
      'IAM5[Resource::*]': 'ecr:GetAuthorizationToken cannot be limited to a resource.',
    });

    // With no desired count, a deployment keeps the number of tasks that scaling has reached.
    const service = new ecs.FargateService(scope, 'Service', {
      cluster: this.cluster,
      taskDefinition,
      vpcSubnets: this.workloads.network.subnets,
      securityGroups: shape.securityGroups,
      minHealthyPercent: 100,
      // ECS rounds the number of tasks down, so this is room for one more than the fewest.
      maxHealthyPercent: shape.handsOver ? 100 + Math.ceil(100 / Math.max(1, shape.minTasks)) : 200,
      circuitBreaker: { enable: true, rollback: true },
      availabilityZoneRebalancing: ecs.AvailabilityZoneRebalancing.ENABLED,
    });
    this.workloads.order(service.node.defaultChild as Construct, workload);
    service
      .autoScaleTaskCount({ minCapacity: shape.minTasks, maxCapacity: shape.maxTasks })
      .scaleOnCpuUtilization('Cpu', {
        // A process serves on one core, however many its task has.
        targetUtilizationPercent: Math.round(60 * Math.min(1, 1024 / shape.cpu)),
        scaleOutCooldown: Duration.minutes(2),
        // A node that stops takes its share of the memory with it.
        scaleInCooldown: Duration.minutes(15),
      });
    return service;
  }
}
