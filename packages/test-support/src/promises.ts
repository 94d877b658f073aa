export const fail = (): Promise<never> => Promise.reject(new Error('boom'));

export const failureOf = (promise: Promise<unknown>): Promise<unknown> =>
  promise.then(
    () => Promise.reject(new Error('expected a rejection')),
    (error: unknown) => error,
  );

export function gate(): { open(value?: unknown): void; opened: Promise<unknown> } {
  let open!: (value?: unknown) => void;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

/** Gives a function whose promise resolves once it has been called `count` times. */
export function barrier(count: number): () => Promise<unknown> {
  const { open, opened } = gate();
  return () => {
    if (--count === 0) open();
    return opened;
  };
}
