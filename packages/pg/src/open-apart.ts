import type { Client } from './private-api';

/** Connects a client that no pool knows. */
export async function openApart(
  client: Client,
  setUp?: unknown,
): Promise<{ native: Client; close(): unknown }> {
  await client.on('error', () => {}).connect();
  const close = (): unknown => client.end();
  try {
    if (typeof setUp === 'function') await setUp(client);
  } catch (error) {
    close();
    throw error;
  }
  return { native: client, close };
}
