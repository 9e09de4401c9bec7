/** The query parameters that S3, Ceph or MinIO gives a meaning, in lower case. */
const KNOWN = new Set(
  `abac accelerate acl analytics annotation annotation-prefix annotationname append attributes awsaccesskeyid
  bucket-region continuation-token cors delete delimiter encoding-type encryption expires fetch-owner
  intelligent-tiering inventory key-marker lambdaarn layout legal-hold lifecycle list-type location logging marker
  max-annotation-results max-buckets max-keys max-parts max-uploads metadataconfiguration metadatatable metrics
  multipart-manifest notification object-lock ownershipcontrols part part-number-marker partnumber policy policystatus
  position prefix publicaccessblock renameobject replication requestpayment restore retention select select-type session
  signature start-after tagging torrent upload-id-marker uploadid uploads version-id-marker versionid versioning
  versions website`.split(/\s+/),
);

export function meansSomethingToS3(name: string): boolean {
  return KNOWN.has(name.toLowerCase()) || /^(x-amz-|x-id$|response-|rgwx-)/i.test(name);
}

const BY_PREFIX = 'prefix delimiter encoding-type';

/** The parameters that narrow each kind of listing or turn its pages, with spaces between them. */
export const LISTING_PARAMS = {
  buckets: 'prefix max-buckets continuation-token bucket-region',
  objects: `${BY_PREFIX} marker max-keys list-type continuation-token start-after fetch-owner`,
  versions: `${BY_PREFIX} key-marker version-id-marker max-keys`,
  uploads: `${BY_PREFIX} key-marker upload-id-marker max-uploads`,
  parts: 'max-parts part-number-marker encoding-type',
};
