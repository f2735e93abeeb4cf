import { readFileSync } from 'node:fs'
import { DatabaseSync } from '@photostructure/sqlite'
import {
  postgresUrl,
  queryPostgres,
  sqliteUrl,
  TEST_DATABASE_URL,
  TEST_REDIS_URL,
} from './stores.js'

/** Options for `t.test`. */
export const needsPostgres = { skip: !TEST_DATABASE_URL && 'set TEST_DATABASE_URL' }
export const needsRedis = { skip: !TEST_REDIS_URL && 'set TEST_REDIS_URL' }
export const needsBoth = { skip: needsPostgres.skip || needsRedis.skip }

/** A name, the test's options, and a maker of empty databases. */
export const DIALECTS = [
  ['SQLite', {}, sqliteUrl],
  ['PostgreSQL', needsPostgres, postgresUrl],
]

export const pathOf = (url) => url.slice('sqlite:'.length)

function withSqlite(url, job) {
  const sqlite = new DatabaseSync(pathOf(url), { timeout: 5000 })
  try {
    return job(sqlite)
  } finally {
    sqlite.close()
  }
}

/** Runs one statement behind the server's back. */
export async function query(url, text) {
  if (!url.startsWith('sqlite:')) return queryPostgres(url, text)
  return withSqlite(url, (sqlite) => sqlite.prepare(text).all())
}

export const readFixture = (name) =>
  readFileSync(new URL(`../fixtures/${name}`, import.meta.url), 'utf8')

/** A new SQLite database with what the release of this format wrote. */
export function frozenDatabase(t, format = 1) {
  const url = sqliteUrl(t)
  withSqlite(url, (sqlite) => sqlite.exec(readFixture(`format-${format}.sql`)))
  return url
}

/** The same in PostgreSQL, from format 2 on. */
export async function frozenPostgres(t, format) {
  const url = await postgresUrl(t)
  await query(url, readFixture(`format-${format}.postgres.sql`))
  return url
}

/** A table's rows as sorted text, the same in either dialect. */
export async function rowsOf(url, table, columns = '*') {
  const text = (value) =>
    value instanceof Uint8Array ? Buffer.from(value).toString('hex') : String(value)
  const rows = await query(url, `select ${columns} from ${table}`)
  return rows.map((row) => Object.values(row).map(text).join(' | ')).sort()
}
