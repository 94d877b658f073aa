import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';

/** Gives `listen(server)`, whose servers are closed after each test. */
export function useServers() {
  const servers = [];
  afterEach(() => servers.splice(0).forEach((server) => server.close().closeAllConnections()));
  return async (server) => {
    servers.push(server);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const { port } = server.address();
    const open = (path, options = {}) =>
      http
        .request({ host: '127.0.0.1', port, path, method: 'POST', agent: false, ...options })
        .on('error', () => {});
    async function send(path = '/', { body, ...options } = {}) {
      const [response] = await once(open(path, options).end(body), 'response');
      return { status: response.statusCode, headers: response.headers, body: await text(response) };
    }
    return { port, open, send };
  };
}
