/** A resource manager that notes every call in `log`. */
export function recorder(log, name = 'db', overrides = {}) {
  const note = (what) => async () => void log.push(`${name} ${what}`);
  return {
    name,
    open: () => ({
      commit: note('commit'),
      rollback: note('rollback'),
      savepoint: () => ({ release: note('release'), rollback: note('undo') }),
      ...overrides,
    }),
  };
}
export const code = (code) => expect.objectContaining({ code });
