import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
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

/** The same over HTTP/2, with one session to each server. */
export function useHttp2Servers() {
  const closers = [];
  afterEach(() => closers.splice(0).forEach((close) => close()));
  return async (server) => {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const session = http2.connect(`http://127.0.0.1:${server.address().port}`);
    closers.push(() => (session.destroy(), server.close()));
    const open = (path) => session.request({ ':path': path, ':method': 'POST' }).on('error', () => {});
    async function send(path = '/') {
      let trailers;
      const stream = open(path).on('trailers', (it) => (trailers = it));
      const [headers] = await once(stream.end(), 'response');
      return { status: headers[':status'], headers, body: await text(stream), trailers };
    }
    return { session, open, send };
  };
}
