import { readFileSync } from 'node:fs'

/** The folder that holds package.json. This file runs from dist/src/, two levels below it. */
export const packageRoot = new URL('../../', import.meta.url)

export const manifest: { name: string; version: string; description: string } = JSON.parse(
  readFileSync(new URL('package.json', packageRoot), 'utf8'),
)
