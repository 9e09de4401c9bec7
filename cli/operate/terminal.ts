import { styleText } from 'node:util';
import { type ObjectAddress, objectName } from '../../lib/s3/target.ts';
import { formatTable } from '../format.ts';

/** Control characters, which a terminal obeys, and the marks that reorder or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** Text from a key or a server, with anything that is not plain text spelt as in JSON. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function s3Url(object: ObjectAddress | string): string {
  return `s3://${printable(typeof object === 'string' ? object : objectName(object))}`;
}

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** One line. JSON itself leaves some control characters as they are. */
export function printJson(value: unknown): void {
  print(printable(JSON.stringify(value)));
}

/** Whether the cursor may be moved. */
export function isLive(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && process.env.TERM !== 'dumb';
}

export function paint(style: Parameters<typeof styleText>[0], text: string): string {
  return isLive(process.stdout) && process.stdout.hasColors() ? styleText(style, text) : text;
}

/** The lines of a table, with its headings in bold. */
export function headedTable(headings: string[], rows: string[][], textColumns: number[]): string[] {
  const [first = '', ...lines] = formatTable([headings, ...rows], textColumns).split('\n');
  return [paint('bold', first), ...lines];
}
