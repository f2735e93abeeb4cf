// Replaces dist/src/cli.js with a bundle. Finding and reading 900 modules is half of a start.
import { buildSync } from 'esbuild'

buildSync({
  entryPoints: ['dist/src/cli.js'],
  // Chunks go beside manifest.js, which finds the package's root from its own place.
  outdir: 'dist/src',
  chunkNames: 'cli-[hash]',
  allowOverwrite: true,
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  charset: 'utf8',
  // These read files of their own, or are loaded only on first use.
  external: [
    '@photostructure/sqlite',
    'sharp',
    'pino',
    'pg',
    'pg-connection-string',
    'ioredis',
    'prom-client',
    'ws',
  ],
  // For the CommonJS packages, which `require` Node's own modules.
  banner: {
    js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url)",
  },
})
