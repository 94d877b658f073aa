// The same small application on each framework. `handler` is given { path, body, raw }, and gives
// { status, headers, body } where the body may be a stream, or nothing once it has written to `raw` itself.
import http from 'node:http';
import http2 from 'node:http2';
import { Readable } from 'node:stream';
import { getRequestListener } from '@hono/node-server';
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import express5 from 'express';
import express4 from 'express4';
import Fastify from 'fastify';
import { Hono } from 'hono';
import Koa from 'koa';
import * as forExpress from 'transaction-scope/express';
import * as forFastify from 'transaction-scope/fastify';
import * as forHono from 'transaction-scope/hono';
import * as forKoa from 'transaction-scope/koa';

/** A parser that goes on from the request's own events, which Node emits in the context of the socket. */
function readBody(request, then) {
  let text = '';
  request.on('data', (chunk) => (text += chunk)).on('end', () => then(text));
}

const onExpress = (express) => ({
  middleware: forExpress.transactionPerRequest,
  pathOf: (request) => request.path,
  create({ options, handler, parseFirst, onError }) {
    const app = express().set('env', 'test');
    const parse = (request, _, next) => readBody(request, (body) => ((request.body = body), next()));
    const ours = forExpress.transactionPerRequest(options);
    app.use((_, response, next) => (response.set('x-before', 'kept'), next()));
    app.use(parseFirst ? [parse, ours] : [ours, parse]);
    app.use((request, response, next) => {
      handler({ path: request.path, body: request.body, raw: response }).then((result) => {
        if (!result) return;
        response.status(result.status ?? 200).set(result.headers ?? {});
        if (result.body instanceof Readable) result.body.pipe(response);
        else response.json(result.body);
      }, next);
    });
    if (onError) {
      app.use(async (error, _request, response, _next) => {
        const { status, body } = await onError(error);
        response.status(status).send(body);
      });
    }
    return http.createServer(app);
  },
});

export const frameworks = {
  'Express 4': onExpress(express4),
  'Express 5': onExpress(express5),

  Fastify: {
    middleware: forFastify.transactionPerRequest,
    pathOf: (request) => request.url,
    async create({ options, handler, parseFirst, onError, h2 = false }) {
      const app = Fastify({ http2: h2 });
      app.addHook('onRequest', async (_, reply) => void reply.header('x-before', 'kept'));
      const parse = (request, _, done) => readBody(request.raw, (body) => ((request.text = body), done()));
      if (parseFirst) app.addHook('onRequest', parse);
      await app.register(forFastify.transactionPerRequest(options));
      if (!parseFirst) app.addHook('onRequest', parse);
      app.addContentTypeParser('*', (_request, _payload, done) => done(null));
      if (onError) {
        app.setErrorHandler(async (error, _, reply) => {
          const { status, body } = await onError(error);
          return reply.code(status).send(body);
        });
      }
      app.all('/*', async (request, reply) => {
        const result = await handler({ path: request.url, body: request.text, raw: reply.raw });
        if (!result) return reply.hijack();
        return reply
          .code(result.status ?? 200)
          .headers(result.headers ?? {})
          .send(result.body);
      });
      await app.ready();
      return app.server;
    },
  },

  Koa: {
    middleware: forKoa.transactionPerRequest,
    pathOf: (ctx) => ctx.path,
    create({ options, handler, parseFirst, onError, h2 }) {
      const app = Object.assign(new Koa(), { silent: true });
      const parse = (ctx, next) =>
        new Promise((resolve) => readBody(ctx.req, (body) => ((ctx.state.body = body), resolve(next()))));
      app.use((ctx, next) => {
        ctx.set('x-before', 'kept');
        return !onError ? next() : next().catch(async (error) => Object.assign(ctx, await onError(error)));
      });
      const ours = forKoa.transactionPerRequest(options);
      for (const it of parseFirst ? [parse, ours] : [ours, parse]) app.use(it);
      app.use(async (ctx) => {
        ctx.res.statusCode = 200;
        const result = await handler({ path: ctx.path, body: ctx.state.body, raw: ctx.res });
        if (!result) return void (ctx.respond = false);
        ctx.status = result.status ?? 200;
        ctx.set(result.headers ?? {});
        ctx.body = result.body ?? {};
      });
      return (h2 ? http2 : http).createServer(app.callback());
    },
  },

  Hono: {
    middleware: forHono.transactionPerRequest,
    pathOf: (c) => c.req.path,
    create({ options, handler, parseFirst, h2, onError = async () => ({ status: 500, body: 'failed' }) }) {
      const app = new Hono();
      const parse = (c, next) =>
        new Promise((resolve) => readBody(c.env.incoming, (body) => (c.set('body', body), resolve(next()))));
      const ours = forHono.transactionPerRequest(options);
      app.use((c, next) => (c.header('x-before', 'kept'), next()));
      app.use(...(parseFirst ? [parse, ours] : [ours, parse]));
      app.onError(async (error, c) => {
        const { status, body } = await onError(error);
        return c.text(body, status);
      });
      app.all('*', async (c) => {
        const result = await handler({ path: c.req.path, body: c.get('body'), raw: c.env.outgoing });
        if (!result) return RESPONSE_ALREADY_SENT;
        for (const [name, value] of Object.entries(result.headers ?? {})) c.header(name, value);
        c.status(result.status ?? 200);
        return result.body instanceof Readable
          ? c.body(Readable.toWeb(result.body))
          : c.json(result.body ?? {});
      });
      return (h2 ? http2 : http).createServer(
        getRequestListener(app.fetch, { overrideGlobalObjects: false }),
      );
    },
  },
};
