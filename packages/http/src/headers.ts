import type { OutgoingHttpHeaders } from 'node:http';

/** Node's response, or a framework's reply in front of it. */
interface HeaderStore {
  getHeaders(): object;
  setHeader(name: string, value: never): unknown;
  removeHeader(name: string): unknown;
}

/** Gives the function that puts the headers back as they are now. */
export function saveHeaders(store: HeaderStore): () => void {
  const saved = Object.entries(store.getHeaders() as OutgoingHttpHeaders).map(
    ([name, value]) => [name, Array.isArray(value) ? [...value] : value] as const,
  );
  return () => {
    for (const name of Object.keys(store.getHeaders())) store.removeHeader(name);
    for (const [name, value] of saved) store.setHeader(name, value as never);
  };
}
