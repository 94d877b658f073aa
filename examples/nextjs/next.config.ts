import type { NextConfig } from 'next';

// transaction-scope needs no setting. These stop Next.js from writing AGENTS.md and from looking for upgrades.
const config: NextConfig = { agentRules: false, experimental: { agentUpgrade: false } };

export default config;
