// The twin of recorder/Program.cs. Tasks take turns at gates, so both sides run in the same order.
import { setImmediate as settle } from 'node:timers/promises';
import {
  CommittableTransaction,
  Transaction,
  TransactionInDoubtError,
  TransactionScope,
} from 'transaction-scope';

const ERRORS = {
  TransactionAbortedError: 'aborted',
  TransactionInDoubtError: 'inDoubt',
  InvalidOperationError: 'invalid',
  Error: 'thrown',
};

export async function replay(program) {
  const tasks = [];
  const participants = [];
  const transactions = [];
  const gate = (task) =>
    new Promise((resolve) => Object.assign(task, { resume: resolve, turns: task.turns + 1 }));
  const failed = (task, error) => task.log.push(`!${ERRORS[error.name] ?? error}`);

  function see(task) {
    const { current } = Transaction;
    if (current && !transactions.some((it) => it.id === current.id)) transactions.push(current);
    task.log.push(current ? transactions.findIndex((it) => it.id === current.id) : '-');
  }

  function enlist(transaction, { vote, single, recruits }) {
    const heard = [];
    const singlePhaseCommit = () => {
      heard.push('S');
      if (single !== 'commit') throw single === 'abort' ? new Error() : new TransactionInDoubtError('');
    };
    transaction.enlistVolatile({
      async prepare() {
        heard.push('P');
        if (recruits) enlist(transaction, { vote: 'prepared' });
        return vote;
      },
      commit: () => heard.push('C'),
      rollback: () => heard.push('R'),
      inDoubt: () => heard.push('D'),
      singlePhaseCommit: single ? singlePhaseCommit : undefined,
    });
    participants.push(heard);
  }

  function start(work) {
    const task = { log: [], turns: 0, done: false };
    tasks.push(task);
    work(task)
      .catch((error) => failed(task, error))
      .then(() => (task.done = true));
    return task;
  }

  async function inScope(task, first, body, complete) {
    try {
      await using scope = new TransactionScope(first);
      try {
        await runBody(task, body);
      } finally {
        await gate(task);
      }
      if (complete) scope.complete();
    } finally {
      await gate(task);
    }
  }

  async function runBody(task, body) {
    const children = [];
    try {
      see(task);
      for (const step of body) {
        const { current } = Transaction;
        if (step.op === 'yield') await gate(task);
        else if (step.op === 'throw') throw new Error();
        else if (step.op === 'scope') await inScope(task, step.option, step.body, step.complete);
        else if (step.op === 'try') await runBody(task, step.body).catch((error) => failed(task, error));
        else if (step.op === 'spawn') children.push(start((child) => runBody(child, step.body)));
        else if (step.op === 'committable') await committable(task, step);
        else if (step.op === 'enlist' && current) enlist(current, step);
        else if (step.op === 'clone' && current) background(current, step);
        else if (step.op === 'rollback' && current) await current.rollback();
        see(task);
        await gate(task);
      }
    } finally {
      do await gate(task);
      while (children.some((child) => !child.done));
    }
  }

  async function committable(task, { body, complete }) {
    const transaction = new CommittableTransaction();
    try {
      await inScope(task, transaction, body, true);
      if (complete) await transaction.commit();
    } finally {
      await transaction[Symbol.asyncDispose]();
      await gate(task);
    }
  }

  function background(transaction, { blocks, body, complete }) {
    const clone = transaction.dependentClone(blocks ? 'BlockCommitUntilComplete' : 'RollbackIfNotComplete');
    start(async (task) => {
      await using _ = clone;
      await inScope(task, clone, body, true);
      if (complete) clone.complete();
    });
  }

  start((task) => runBody(task, program.body));
  for (await settle(); tasks.some((task) => !task.done); await settle()) {
    const next = tasks.filter((task) => task.resume).reduce((a, b) => (b.turns < a.turns ? b : a));
    const { resume } = next;
    next.resume = undefined;
    resume();
  }
  return [
    tasks.map((task) => task.log.join(' ')).join(','),
    participants.map((heard) => heard.join('')).join(','),
    transactions.map((it) => it.status[0] + it.status[1]).join(','),
  ].join('|');
}
