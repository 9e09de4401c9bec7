// Turns figures into text, and text into elements. Nothing on the page is ever parsed as HTML.

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
const ROUGHLY = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 3 });

/** @param {number} value */
export const count = (value) => value.toLocaleString('en-US');

/** @param {number} value */
export const rate = (value) => ROUGHLY.format(value < 10 ? Number(value.toFixed(1)) : Math.round(value));

/** @param {number | null} ratio */
export const percent = (ratio) => (ratio === null ? '–' : `${Number((ratio * 100).toFixed(1))}%`);

/** @param {number} value */
export function bytes(value) {
  const power = Math.floor(Math.log2(Math.max(1, value)) / 10);
  return `${Number((value / 1024 ** power).toFixed(1))} ${UNITS[power]}`;
}

/** @param {number} ms */
export function duration(ms) {
  if (ms < 1000) return `${Number(ms.toPrecision(2))} ms`;
  const seconds = ms / 1000;
  if (seconds < 120) return `${Number(seconds.toFixed(seconds < 10 ? 1 : 0))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/**
 * @param {keyof HTMLElementTagNameMap} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @param {string} id */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`The page has no #${id}`);
  return found;
}

/**
 * Makes the children of `parent` like `wanted`, and touches only what differs. So a selection outlasts an update, and a
 * screen reader announces only real changes.
 * @param {Element} parent
 * @param {(Node | string)[]} wanted
 */
export function update(parent, ...wanted) {
  for (const [i, child] of wanted.entries()) {
    const [old, fresh] = [parent.childNodes[i], typeof child === 'string' ? new Text(child) : child];
    if (!old) parent.append(fresh);
    else if (old instanceof Element && fresh instanceof Element && old.cloneNode().isEqualNode(fresh.cloneNode()))
      update(old, ...fresh.childNodes);
    else if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
  }
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}
