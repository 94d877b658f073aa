import type { ServerResponse } from 'node:http';
import type { ExecutionContext } from '@nestjs/common';
import { createSlot } from '../../core/src/internal';
import type { RequestScope } from '../../http/src/internal';
import { type Exchange, lastOf, NO_STATUS } from './exchange';

/** A list and a non-null type have `ofType`, a scalar and an enum `serialize`, a union and an interface `resolveType`. */
interface Type {
  ofType?: Type;
  serialize?(value: unknown): unknown;
  resolveType?(value: unknown, context: unknown, info: Info, type: Type): unknown;
  isTypeOf?: unknown;
  toString(): string;
}

/** The parts of `GraphQLResolveInfo` that matter here. A reference resolver has none in that place. */
interface Info {
  fieldName: string;
  parentType: { name: string };
  returnType: Type;
  schema: {
    getMutationType(): unknown;
    getSubscriptionType(): unknown;
    getPossibleTypes(type: Type): Type[];
  };
}

/** Mercurius gives the reply, and Apollo the request. */
interface ResolverContext {
  reply?: { raw?: ServerResponse };
  req?: { res?: ServerResponse };
}

export const isGraphql = (context: ExecutionContext): boolean => context.getType<string>() === 'graphql';

const infoOf = (context: ExecutionContext): Info | undefined => context.getArgByIndex(3);

export function isSubscription(context: ExecutionContext): boolean {
  const info = isGraphql(context) ? infoOf(context) : undefined;
  return Boolean(info && info.parentType === info.schema.getSubscriptionType());
}

const isThenable = (value: unknown): boolean =>
  typeof (value as Partial<Promise<unknown>> | null)?.then === 'function';
const isNonNull = (type: Type): boolean => type.toString().endsWith('!');
const nullable = (type: Type): Type => (isNonNull(type) ? type.ofType! : type);

/** The same test as GraphQL's for a union or an interface, short of calling `isTypeOf`. */
async function hasConcreteType(context: ExecutionContext, type: Type, value: unknown): Promise<boolean> {
  const info = infoOf(context)!;
  if (type.resolveType) return Boolean(await type.resolveType(value, context.getArgByIndex(2), info, type));
  const { __typename } = value as { __typename?: unknown };
  return Boolean(__typename) || info.schema.getPossibleTypes(type).some((it) => it.isTypeOf);
}

/** Does before the commit what GraphQL does after it, up to the fields of an object, which have resolvers of their own. */
async function complete(context: ExecutionContext, declared: Type, given: unknown): Promise<unknown> {
  const { parentType, fieldName, schema } = infoOf(context)!;
  const [type, field] = [nullable(declared), `${parentType.name}.${fieldName}`];
  const isMutation = parentType === schema.getMutationType();
  const value = await given;
  if (value instanceof Error) throw value;
  if (value === null || value === undefined) {
    if (isNonNull(declared)) throw new Error(`Cannot return null for non-nullable field ${field}.`);
    return value;
  }
  if (type.ofType && typeof value === 'object' && Symbol.iterator in value) {
    if (!isMutation && Array.isArray(value) && !value.flat(Infinity).some(isThenable)) return value;
    const items = Array.from(value as Iterable<unknown>, (item) => complete(context, type.ofType!, item));
    const results = await Promise.allSettled(items);
    // A query may answer with the items that it has.
    return isMutation
      ? Promise.all(items)
      : results.map((it, i) => (it.status === 'fulfilled' ? it.value : items[i]));
  }
  if (!isMutation) return value;
  // Some executors take an async iterable for a list.
  if (type.ofType && !(Symbol.asyncIterator in Object(value)))
    throw new Error(`Expected Iterable, but did not find one for field "${field}".`);
  if (type.serialize && (type.serialize(value) ?? null) === null)
    throw new Error(`${type.toString()} cannot represent the value of field "${field}".`);
  if ('resolveType' in type && !(await hasConcreteType(context, type, value)))
    throw new Error(
      `Abstract type "${type.toString()}" must resolve to an Object type at runtime for field "${field}".`,
    );
  return value;
}

/** Gives a resolver's value once the work in its lists is done. Rejects if GraphQL would report it as a failure. */
export async function resolved(context: ExecutionContext, value: unknown): Promise<unknown> {
  if (value instanceof Error) throw value;
  const type = infoOf(context)?.returnType;
  return type ? complete(context, type, value) : value;
}

/** One listener serves all the resolvers of a request. */
const scopesOf = createSlot<Set<RequestScope>>();

function abortAtHangUp(context: ExecutionContext, scope: RequestScope): void {
  const { reply, req } = context.getArgByIndex<ResolverContext | undefined>(2) ?? {};
  const response = reply?.raw ?? req?.res;
  if (typeof response?.once !== 'function' || response.writableEnded) return;
  if (response.destroyed) return scope.hangUp();
  if (!scopesOf.get(response)) {
    const scopes = new Set<RequestScope>();
    scopesOf.set(response, scopes);
    response.once('close', () => response.writableEnded || scopes.forEach((it) => it.hangUp()));
  }
  scopesOf.get(response)!.add(scope);
}

export function graphqlExchange(context: ExecutionContext, scope: RequestScope): Exchange {
  abortAtHangUp(context, scope);
  return {
    isStreamed: false,
    async finish(values) {
      const value = await scope.enter(() => resolved(context, lastOf(values)));
      values.splice(-1, 1, value);
      await scope.respond(NO_STATUS);
    },
    fail: (error) => scope.fail(error),
  };
}
