import { readFileSync } from 'node:fs'

/** The package's folder, seen from dist/src/. */
export const packageRoot = new URL('../../', import.meta.url)

export const manifest: { name: string; version: string; description: string } = JSON.parse(
  readFileSync(new URL('package.json', packageRoot), 'utf8'),
)
