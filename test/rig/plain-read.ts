/** What a front end asks an object's owner for a GET with no range and no conditions, but for the object's name. */
export const PLAIN_READ = {
  versionId: '',
  wantsBody: true,
  range: '',
  wantsChecksums: false,
  refresh: false,
  knownStamp: '',
};
