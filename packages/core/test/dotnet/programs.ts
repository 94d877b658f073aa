const COUNT = 1200;

/** The same programs on every call. A step is an object with an `op`; replay.ts gives each its meaning. */
export function generatePrograms() {
  let state = 4242;
  const below = (n) => Math.floor(((state = (state * 48271) % 2147483647) / 2147483647) * n);
  const pick = (...choices) => choices[below(choices.length)];

  // .NET has two kinds of enlistment where we have one, so each program keeps to the abilities of one kind.
  function body(depth, early) {
    const inner = () => body(depth - 1, early);
    const steps = {
      yield: () => ({}),
      throw: () => ({}),
      rollback: () => ({}),
      enlist: () => ({
        vote: pick('prepared', 'prepared', 'prepared', 'prepared', 'readOnly', 'rollback'),
        single: early ? '' : pick('', '', 'commit', 'commit', 'abort', 'inDoubt'),
        recruits: early && below(3) === 0,
      }),
      try: () => ({ body: inner() }),
      spawn: () => ({ body: inner() }),
      scope: () => ({
        option: pick('Required', 'Required', 'Required', 'RequiresNew', 'Suppress'),
        complete: below(7) > 0,
        body: inner(),
      }),
      committable: () => ({ complete: below(5) > 0, body: inner() }),
      clone: () => ({ blocks: below(3) > 0, complete: below(6) > 0, body: inner() }),
    };
    return Array.from({ length: 1 + below(3) }, () => {
      const op =
        depth === 0 || below(3) === 0
          ? pick(
              'yield',
              'yield',
              'enlist',
              'enlist',
              'enlist',
              'enlist',
              'enlist',
              pick('throw', 'rollback'),
            )
          : pick(
              'scope',
              'scope',
              'scope',
              'try',
              'spawn',
              'spawn',
              'committable',
              early ? 'scope' : 'clone',
            );
      return { op, ...steps[op]() };
    });
  }

  return Array.from({ length: COUNT }, (_, i) => {
    const early = i % 3 === 0;
    return {
      early,
      body: [{ op: 'scope', option: 'Required', complete: below(10) > 0, body: body(1 + below(3), early) }],
    };
  });
}
