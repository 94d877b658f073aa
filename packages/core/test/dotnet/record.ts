import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { generatePrograms } from './programs';

const cwd = path.join(__dirname, 'recorder');
const env = { ...process.env, DOTNET_CLI_TELEMETRY_OPTOUT: '1' };
execFileSync('dotnet', ['build', '--output', 'bin', '--disable-build-servers'], {
  cwd,
  env,
  stdio: 'inherit',
});
const traces = execFileSync('dotnet', ['bin/recorder.dll'], {
  cwd,
  env,
  input: JSON.stringify(generatePrograms()),
});
writeFileSync(path.join(__dirname, 'recording.txt'), traces);
