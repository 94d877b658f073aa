// Every use of the private parts of Prisma is in this file.
import {
  createSlot,
  currentContext,
  intercept,
  InvalidOperationError,
  type Method,
  setCause,
} from '../../core/src/internal';
import { enlistPool } from '../../drivers/src/internal';
import {
  type DataSource,
  type EnlistOptions,
  handleOf,
  ormSources,
  OrmTransaction,
  outside,
  router,
  withCauses,
} from '../../sql/src/internal';
import { inTurn } from './turns';

interface Loader {
  options: unknown;
  request: Method;
}

interface Adapter {
  adapterName: string;
  externalPool?: object | null;
  connect: Method;
}

interface Connected {
  underlyingDriver(): object;
  startTransaction: Method;
}

interface MssqlTransaction {
  /** A `sql.Transaction`. */
  transaction?: { _acquiredConnection?: object | null };
  releaseSavepoint?(name: string): Promise<void>;
}

export interface Prisma {
  $connect(): Promise<void>;
  _requestHandler?: { dataloader?: Loader };
  _originalClient?: { _transactionWithCallback: Method; _request: Method };
  _engine?: { name?: string };
  _engineConfig?: { adapter?: Adapter };
}

const ADAPTERS = ['@prisma/adapter-pg', '@prisma/adapter-mssql'];

const enlisted = new WeakSet<Loader>();

/** The mssql adapter says nothing when a nested transaction ends, so other work would go on waiting for it. */
function announceReleases(connected: Connected): void {
  intercept(connected, 'startTransaction', async (_, start, args) => {
    const started = (await start(...args)) as MssqlTransaction;
    started.releaseSavepoint ??= async (name) => {
      const held = started.transaction?._acquiredConnection;
      if (held) await handleOf(held)?.control({ kind: 'release', name });
    };
    return started;
  });
}

export function enlistPrisma(prisma: Prisma, options: EnlistOptions): void {
  const loader = prisma._requestHandler?.dataloader;
  const adapter = prisma._engineConfig?.adapter;
  if (
    !loader?.options ||
    typeof prisma._originalClient?._transactionWithCallback !== 'function' ||
    typeof loader.request !== 'function' ||
    !adapter ||
    !ADAPTERS.includes(adapter.adapterName)
  )
    throw new InvalidOperationError(
      'UNSUPPORTED',
      `transaction-scope needs Prisma 6 or 7 with ${ADAPTERS.join(' or ')}.`,
    );
  // A native engine calls the adapter from its own threads, where no scope is in force.
  if (prisma._engine?.name !== 'ClientEngine')
    throw new InvalidOperationError(
      'UNSUPPORTED',
      'This PrismaClient uses a native or remote engine, whose statements cannot follow a scope. Generate it with engineType = "client".',
    );
  if (enlisted.has(loader)) return;
  enlisted.add(loader);

  intercept(prisma._originalClient, '_transactionWithCallback', (_, begin, args) =>
    inTurn(() => OrmTransaction.around(() => begin(...args))),
  );

  let source: DataSource<unknown> | undefined;
  const adopt = (pool: object): void => {
    source = enlistPool(pool);
    source.configure(options);
  };
  if (adapter.externalPool) adopt(adapter.externalPool);
  intercept(adapter, 'connect', async (_, connect) => {
    const connected = (await connect()) as Connected;
    if (adapter.adapterName === '@prisma/adapter-mssql') announceReleases(connected);
    adopt(connected.underlyingDriver());
    return connected;
  });
  // Shared, so that the requests of a batch transaction all go on in one tick.
  let finding: Promise<void> | undefined;
  async function findPool(): Promise<void> {
    await outside(() => prisma.$connect()).finally(() => (finding = undefined));
    if (source) return;
    throw new InvalidOperationError(
      'UNSUPPORTED',
      'This PrismaClient connected before it was enlisted, so it cannot take part. Enlist it as soon as it is made.',
    );
  }

  ormSources.set(prisma, async () => (source ? source : findPool().then(() => source)));

  // Prisma keeps only the text of the error that it wraps.
  function firstFailure(): unknown {
    try {
      const transaction = router.transactionAt(currentContext())!;
      return source && transaction.enlist(source.hostIn(transaction)).session.failure;
    } catch (refusal) {
      return refusal;
    }
  }
  // Prisma 6 passes on its adapter's error, whose cause only describes the server's.
  function rethrowLinked(error: Error): never {
    if (error?.name === 'DriverAdapterError') setCause(error.cause, firstFailure());
    throw error;
  }
  intercept(prisma._originalClient, '_request', (_, request, args) => {
    const result = request(...args) as Promise<unknown>;
    return withCauses(currentContext()?.transaction ? result.catch(rethrowLinked) : result, firstFailure);
  });

  // Prisma sends the findUnique calls and batch transactions of one tick together, in the context of the first.
  // With a loader for each scope, they are sent in their own.
  const loaders = createSlot<Loader>();
  const Loader = loader.constructor as new (options: unknown) => Loader;
  intercept(loader, 'request', (_, request, args) => {
    const context = currentContext();
    if (context && !loaders.get(context)) loaders.set(context, new Loader(loader.options));
    const send = (): unknown => (context ? loaders.get(context)!.request(...args) : request(...args));
    return source || !router.isEnlisting(context) ? send() : (finding ??= findPool()).then(send);
  });
}
