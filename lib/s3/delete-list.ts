import { XMLParser, XMLValidator } from 'fast-xml-parser';
import { MiB } from '../memory/bytes.ts';
import { S3Error } from './errors.ts';
import { decodeEntities } from './xml.ts';

export interface DeletedObject {
  key: string;
  versionId: string | undefined;
}

/** S3's own limit. */
const MAX_KEYS = 1000;
/** 1,000 keys of 1,024 bytes, each byte written as an entity, with their version ids. */
export const MAX_DELETE_LIST_BYTES = 7 * MiB;

/** An Object with all five fields has twelve tags. This bounds the time that parsing takes. */
const MAX_MARKUP = 20 * MAX_KEYS;

const DECLARATION =
  /^<\?xml(\s+(version\s*=\s*["']1\.[01]|encoding\s*=\s*["']utf-?8|standalone\s*=\s*["'](yes|no))["']){0,3}\s*\?>/i;
/** A tag with a few attributes and no bracket in them, a CDATA section or a comment. */
const PLAIN_MARKUP =
  /<\/?[\w:.-]+(\s+[\w:.-]+\s*=\s*("[^<>"]*"|'[^<>']*')){0,8}\s*\/?>|<!\[CDATA\[.*?\]\]>|<!--[^<>]*?-->/sy;

/** With `preserveOrder`, a node is an object with one property: a tag and its children, or text. */
type XmlNode = Record<string, XmlNode[] | string>;

// Keys are text: `007` is no number and spaces count. Entities are decoded here, because the parser skips numeric ones.
const parser = new XMLParser({
  preserveOrder: true,
  parseTagValue: false,
  trimValues: false,
  processEntities: false,
  cdataPropName: '#cdata',
  removeNSPrefix: true,
});

/**
 * The objects in a DeleteObjects body. Invalidation and access checks depend on this list, so anything that the store
 * might read differently is refused: a DOCTYPE, a processing instruction, an encoding other than UTF-8, a key outside
 * an Object or two in one.
 */
export function parseDeleteList(body: Buffer): DeletedObject[] {
  const [root, ...others] = elements(parse(body));
  if (root?.tag !== 'Delete' || others.length > 0) throw malformed();
  const objects: DeletedObject[] = [];
  for (const { tag, children } of elements(root.children)) {
    if (tag === 'Object') objects.push(toObject(children));
    else if (tag !== 'Quiet' || elements(children).length > 0) throw malformed();
  }
  if (objects.length > MAX_KEYS) throw malformed();
  return objects;
}

function parse(body: Buffer): XmlNode[] {
  try {
    const xml = new TextDecoder('utf-8', { fatal: true }).decode(body).replace(/\r\n?/g, '\n').trimStart();
    const document = xml.replace(DECLARATION, '');
    if (hasPlainMarkup(document) && XMLValidator.validate(document) === true) return parser.parse(document);
  } catch {
    // Refused below.
  }
  throw malformed();
}

/** Parsers disagree on where other markup ends, so one of them could see an Object that another skips. */
function hasPlainMarkup(xml: string): boolean {
  let count = 0;
  for (let at = xml.indexOf('<'); at >= 0; at = xml.indexOf('<', PLAIN_MARKUP.lastIndex)) {
    PLAIN_MARKUP.lastIndex = at;
    if (++count > MAX_MARKUP || !PLAIN_MARKUP.test(xml)) return false;
  }
  return true;
}

function toObject(children: XmlNode[]): DeletedObject {
  const fields = new Map<string, string>();
  for (const field of elements(children)) {
    if (fields.has(field.tag.toLowerCase())) throw malformed();
    fields.set(field.tag.toLowerCase(), textOf(field.children));
  }
  const key = fields.get('key');
  if (key === undefined) throw malformed();
  return { key, versionId: fields.get('versionid') };
}

function elements(nodes: XmlNode[]): { tag: string; children: XmlNode[] }[] {
  return nodes
    .flatMap((node) => Object.entries(node))
    .flatMap(([tag, children]) => (typeof children === 'string' || tag === '#cdata' ? [] : [{ tag, children }]));
}

function textOf(nodes: XmlNode[]): string {
  if (elements(nodes).length > 0) throw malformed();
  return nodes
    .map(({ '#text': text, '#cdata': cdata }) =>
      Array.isArray(cdata)
        ? cdata.map((node) => node['#text']).join('')
        : (decodeEntities(String(text ?? '')) ?? refuse()),
    )
    .join('');
}

function refuse(): never {
  throw malformed();
}

function malformed(): S3Error {
  return new S3Error(
    'MalformedXML',
    'The XML you provided was not well-formed or did not validate against our published schema.',
  );
}
