// A process that runs the tasks it is sent. Promise hooks affect a whole process, so each contender has one.
import { type Contender, contenders, type Operation } from './contenders';

let operation: Operation;

const tasks = {
  async open(name: Contender, url: string, second: string): Promise<number> {
    operation = await contenders[name](url, second);
    return 0;
  },

  /** Gives how many operations finished, and in how many milliseconds. */
  async load(callers: number, size: number, duration: number): Promise<[number, number]> {
    const start = performance.now();
    let count = 0;
    await Promise.all(
      Array.from({ length: callers }, async (_, caller) => {
        for (; performance.now() - start < duration; count++) await operation(caller, size);
      }),
    );
    return [count, performance.now() - start];
  },

  async probe(name: keyof typeof import('./probes').probes, size: number, url: string): Promise<number> {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- it loads the library
    return (require('./probes') as typeof import('./probes')).probes[name](size, url);
  },
};
export type Tasks = typeof tasks;

process.on('message', ([name, ...args]: [keyof Tasks, ...never[]]) => {
  void (tasks[name] as (...args: never[]) => Promise<unknown>)(...args).then((result) =>
    process.send!(result),
  );
});
process.on('disconnect', () => process.exit());
