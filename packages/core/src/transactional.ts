import { checkRunOptions, type RunOptions } from './options';
import { run } from './run';

type AsyncMethod = (this: never, ...args: never[]) => Promise<unknown>;
type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Fits both standard decorators and `experimentalDecorators`. */
export interface TransactionalDecorator {
  <M extends AsyncMethod>(method: M, context: ClassMethodDecoratorContext): M;
  <M extends AsyncMethod>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<M>,
  ): TypedPropertyDescriptor<M>;
}

interface MetadataApi {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

function wrap(method: unknown, options: RunOptions): Method {
  if (typeof method !== 'function') throw new TypeError('@Transactional() can only decorate a method.');
  const named = { ...options, name: options.name ?? method.name };
  function transactional(this: unknown, ...args: unknown[]): unknown {
    return run(() => (method as Method).apply(this, args), named);
  }
  Object.defineProperties(transactional, Object.getOwnPropertyDescriptors(method));
  // Frameworks such as NestJS keep routes in reflect-metadata, keyed by the function itself.
  const metadata = Reflect as unknown as MetadataApi;
  for (const key of metadata.getOwnMetadataKeys?.(method) ?? []) {
    metadata.defineMetadata(key, metadata.getOwnMetadata(key, method), transactional);
  }
  return transactional;
}

/**
 * Runs an async method in `TransactionScope.run`.
 * @example class Bank { \@Transactional() async transfer() { await debit(); await credit(); } }
 */
export function Transactional(options: RunOptions = {}): TransactionalDecorator {
  checkRunOptions(options);
  return ((target: unknown, context: unknown, descriptor?: PropertyDescriptor): unknown =>
    typeof context === 'object'
      ? wrap((context as DecoratorContext).kind === 'method' ? target : undefined, options)
      : { ...descriptor, value: wrap(descriptor?.value, options) }) as TransactionalDecorator;
}
