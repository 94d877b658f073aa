// Libraries that keep a driver's connections in a pool of their own. They lend one to caller after caller without telling
// it, so it can belong to no transaction. It is refused inside a scope, and is otherwise left as it is.
import path from 'node:path';
import { currentContext, InvalidOperationError, stateOf } from '../../core/src/internal';
import { abort } from './errors';

const PACKAGE = /node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)(?!.*node_modules)/;
const DRIVER = /^(?:transaction-scope|mysql2|tedious)$/;
/** These open the connection themselves. The others call the application's code to do it. */
const OPENERS = /^(?:knex|sequelize|kysely|slonik|@slonik.pg-driver)$/;
const POOLS = /^(?!pg-pool$)(?:tarn$|.*pool)/;
const STACK_DEPTH = 16;

const WAYS_OUT: Record<string, string> = {
  knex: 'Give the instance to enlist() of transaction-scope/knex (for MikroORM, that is orm.em.getKnex())',
  kysely: 'Give the instance to enlist() of transaction-scope/kysely',
  sequelize: 'Give the instance to enlist() of transaction-scope/sequelize',
};

const owners = new WeakMap<object, string>();

function callingPackages(): string[] {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = STACK_DEPTH;
  const frames = (new Error().stack ?? '').split('\n').slice(1);
  Error.stackTraceLimit = stackTraceLimit;
  const home = path.join(__dirname, '../..');
  const isOurs = (frame: string): boolean =>
    frame.includes(home) && /[\\/]src[\\/]/.test(frame.slice(frame.indexOf(home) + home.length));
  return frames
    .filter((it) => !isOurs(it) && !/<anonymous>\)|\(node:/.test(it))
    .map((it) => PACKAGE.exec(it)?.[1] ?? '')
    .filter((it) => !DRIVER.test(it));
}

/** Call as the connection is being opened. Says whether a pool is doing that. */
export function noteOwner(native: object): boolean {
  const packages = callingPackages();
  const owner = OPENERS.test(packages[0] ?? '') ? packages[0] : packages.find((it) => POOLS.test(it));
  if (owner) owners.set(native, owner.replace(/^@(\w+).*/, '$1'));
  return owner !== undefined;
}

export const ownerOf = (native: object): string | undefined => owners.get(native);

export function refuseForeign(owner: string): never {
  const error = new InvalidOperationError(
    'UNSUPPORTED',
    `This connection is in a pool that ${owner} keeps, which cannot take part in a scope, so nothing was sent. ${WAYS_OUT[owner] ?? "Use the driver's own pool for this work"}, or run it under Suppress.`,
  );
  const transaction = currentContext()?.transaction;
  if (transaction) abort(stateOf(transaction).root.transaction, error);
  throw error;
}
