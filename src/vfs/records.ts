/**
 * Every kind of record in the checkpoint, with its fields in order. This is a stored format: add fields only at the
 * end, and let the reviver do without them. A test holds each `toRecord` to this table.
 */
const FILE_HANDLE = 'inode flags claim fd freeze version role mandatory tail onRelease more';
const STAGE_HANDLE = 'stage flags claim mandatory io onRelease';

export const RECORDS = {
  bytes: 'buffer',
  // drivers/kernel/
  connection: 'facts',
  answer: 'unique files cursors backing',
  request: 'unique buffer retry waited noted',
  inode: 'id node lookups parent name type findable named successor use',
  'dormant inodes': 'bytes woken',
  'open file': 'fh saved inode uncached opener passthrough pollHandle state',
  cursor: 'fh uid gid pid start places cached',
  'cached name': 'folder name',
  redirect: 'thread parked suspicion',
  shadow: 'whole',
  'shadow page': 'shadow page from bytes',
  // source/, sharing/ and passthrough/
  devices: 'devices',
  'source inode': 'dev ino birth mode nlink current parent name rare',
  'source node': 'inode mayBeMapped',
  claim: 'access byRules uid gid pid since closedAt own',
  locks: 'file kind holdings held',
  'lock owner': 'table owner pid since uid handle',
  'locked range': 'holding type start end',
  // change/
  intent: 'inode outcome proof done',
  spliced: 'inode splice',
  renamed: 'rename caller',
  // files/
  'file handle': FILE_HANDLE,
  'end write': 'fd appending start complete written',
  bookmark: 'place',
  range: 'facts',
  tail: 'pid cutTo',
  // rewrite/
  stage: 'inode facts',
  'stage handle': STAGE_HANDLE,
  commit: 'inode facts plan',
  'partial change': 'inode claim range clearsMode author applied over',
  // carry/
  process: 'facts',
  job: 'top distance reading acting verdicts',
  read: 'process reached openedAt read uncertain ceiling lastPid extent',
  'own reads': 'list',
  reads: 'closed',
  'append log': 'inode reads assigned lastWriter total appends edits',
  addition: 'log append',
  'tracked reader': FILE_HANDLE,
  'tracked writer': FILE_HANDLE,
  gathered: 'fd size log found writer since',
  'kept in place': 'inode splice log kept at',
  'renamed over': 'old moved log carried',
  lineage: 'current time replacer job',
  moved: 'from lineage',
  'stranded appends': 'fd from link replacer',
  vacancy: 'state',
  // history/
  aside: 'inode from to time author',
  // views/
  'explicit rewrite': STAGE_HANDLE,
  'reader bytes': 'handle size',
  'reading view': 'file suffix attr openedAt',
  edit: 'change suffix attr facts',
  drain: 'change reader attr facts',
  follower: 'view offsets tracks lines given followed',
  track: 'place handle facts',
  offsets: 'known',
} as const;

export type RecordKind = keyof typeof RECORDS;
