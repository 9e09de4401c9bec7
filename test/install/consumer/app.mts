import { App, Stack } from 'aws-cdk-lib';
import { S3CacheFleet, type S3CacheFleetProps } from 's3-cache-fleet/cdk';

// @ts-expect-error Without the package's types, this line would pass.
export const wrong: S3CacheFleetProps = { invokeMode: 'chunked' };

const app = new App({ outdir: 'cdk.out' });
new S3CacheFleet(new Stack(app, 'Mine'), 'Cache', { minNodes: 2 });
app.synth();
