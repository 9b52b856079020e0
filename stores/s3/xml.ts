import { XMLParser } from 'fast-xml-parser';

/** A name of 64 digits must stay text. */
const parser = new XMLParser({ parseTagValue: false, trimValues: false, removeNSPrefix: true, htmlEntities: true });

/** The root element, or undefined if the reply is another document or none. A DOCTYPE could define entities. */
export function rootOf(body: Buffer, name: string): unknown {
  if (body.includes('<!DOCTYPE')) return undefined;
  try {
    return childrenOf(parser.parse(body), name)[0];
  } catch {
    return undefined;
  }
}

export function childrenOf(element: unknown, name: string): unknown[] {
  if (typeof element !== 'object' || element === null || !Object.hasOwn(element, name)) return [];
  return [(element as Record<string, unknown>)[name]].flat();
}

export function textOf(element: unknown, name: string): string {
  const [text] = childrenOf(element, name);
  return typeof text === 'string' ? text : '';
}

export function escapeText(text: string): string {
  return text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
}
