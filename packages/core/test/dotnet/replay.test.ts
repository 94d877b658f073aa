import { readFileSync } from 'node:fs';
import path from 'node:path';
import { generatePrograms } from './programs';
import { replay } from './replay';

const recording = readFileSync(path.join(__dirname, 'recording.txt'), 'utf8').trimEnd().split(/\r?\n/);
const programs = generatePrograms().map((program, i) => ({ program, recorded: recording[i] }));
const departs = ({ recorded }) => recorded.includes('!state');

async function expectSame(selected, translate = (trace) => trace) {
  expect(selected.length).toBeGreaterThan(100);
  for (const { program, recorded } of selected) {
    expect({ program, trace: await replay(program) }).toEqual({ program, trace: translate(recorded) });
  }
}

test('every program has a recording', () => expect(recording).toHaveLength(programs.length));

test('programs see the same transactions, notifications, outcomes and errors as on .NET', () =>
  expectSame(programs.filter((it) => !departs(it))));

test('departure: using an aborted transaction is TransactionAbortedError, not a bare TransactionException', () =>
  expectSame(programs.filter(departs), (trace) => trace.replaceAll('!state', '!aborted')));
