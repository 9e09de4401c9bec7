import type { Headers } from '../../lib/http/message.ts';
import type { Target } from '../../lib/s3/target.ts';
import { escapeXml, XML_DECLARATION } from '../../lib/s3/xml.ts';

/** A request whose signature has been checked, and whose body has been read. */
export interface Call extends Target {
  method: string;
  headers: Headers;
  body: Buffer;
}

export interface Reply {
  status: number;
  headers: Headers;
  body?: Buffer;
}

type Field = string | number | boolean | undefined | Fields | Fields[];

/** Elements by name. A list repeats its element, and undefined leaves it out. */
export interface Fields {
  [name: string]: Field;
}

export function xmlReply(root: string, fields: Fields, headers: Headers = {}): Reply {
  const body = Buffer.from(
    `${XML_DECLARATION}<${root} xmlns="http://s3.amazonaws.com/doc/2006-03-01/">${render(fields)}</${root}>`,
  );
  return { status: 200, headers: { ...headers, 'content-type': 'application/xml' }, body };
}

function render(fields: Fields): string {
  return Object.entries(fields)
    .flatMap(([name, field]) =>
      [field ?? []]
        .flat()
        .map((value) => `<${name}>${typeof value === 'object' ? render(value) : escapeXml(String(value))}</${name}>`),
    )
    .join('');
}
