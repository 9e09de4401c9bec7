const PROFILE = 's3-cache';

interface Profile {
  url: string;
  region: string;
  secretArn: string;
  /** A buffered reply cannot hold the 8 MiB ranges that the AWS CLI asks for by default. */
  smallRanges: boolean;
}

/** One line for a POSIX shell. It fetches the first client key when it is run, so the output holds no secret. */
export function profileCommand({ url, region, secretArn, smallRanges }: Profile): string {
  const field = (name: string): string =>
    `"$(printf %s "$keys" | node -p '[JSON.parse(fs.readFileSync(0))].flat()[0].${name}')"`;
  const values = {
    aws_access_key_id: field('accessKeyId'),
    aws_secret_access_key: field('secretAccessKey'),
    region,
    endpoint_url: url,
    's3.addressing_style': 'path',
    ...(smallRanges && { 's3.multipart_threshold': '4MB', 's3.multipart_chunksize': '4MB' }),
  };
  const steps = [
    `keys=$(aws secretsmanager get-secret-value --region ${region} --secret-id ${secretArn} --query SecretString --output text)`,
    ...Object.entries(values).map(([name, value]) => `aws configure set ${name} ${value} --profile ${PROFILE}`),
  ];
  return `(${steps.join(' && ')})`;
}
