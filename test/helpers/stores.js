import { randomBytes } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import pg from 'pg'

export const { TEST_DATABASE_URL, TEST_REDIS_URL } = process.env

export function scratchFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'coves-test-'))
  t.teardown(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

export function sqliteUrl(t) {
  return `sqlite:${join(scratchFolder(t), 'coves.sqlite')}`
}

export async function queryPostgres(url, text) {
  const client = new pg.Client(url)
  await client.connect()
  try {
    return (await client.query(text)).rows
  } finally {
    await client.end()
  }
}

/** An empty schema of its own in TEST_DATABASE_URL. */
export async function postgresUrl(t) {
  const schema = `coves_test_${randomBytes(6).toString('hex')}`
  await queryPostgres(TEST_DATABASE_URL, `create schema ${schema}`)
  t.teardown(() => queryPostgres(TEST_DATABASE_URL, `drop schema ${schema} cascade`))
  const url = new URL(TEST_DATABASE_URL)
  url.searchParams.set('options', `-csearch_path=${schema}`)
  return url.href
}

/** A PostgreSQL database of its own, for what a schema cannot show. `options` are CREATE DATABASE's. */
export async function newDatabase(t, options = '') {
  const name = `coves_test_${randomBytes(6).toString('hex')}`
  await queryPostgres(TEST_DATABASE_URL, `create database ${name} ${options}`)
  t.teardown(() => queryPostgres(TEST_DATABASE_URL, `drop database ${name} with (force)`))
  return Object.assign(new URL(TEST_DATABASE_URL), { pathname: name }).href
}

/** An empty database of the kind under test. */
export async function databaseUrl(t) {
  return TEST_DATABASE_URL ? postgresUrl(t) : sqliteUrl(t)
}
