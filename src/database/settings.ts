import { randomBytes } from 'node:crypto'
import type { Database, Queries } from './database.js'

type Name = 'dpop_nonce_secret' | 'image_link_secret' | 'revocations_version'

function randomValue(): string {
  return randomBytes(32).toString('base64url')
}

export async function readSetting(db: Queries, name: Name): Promise<string | undefined> {
  const query = db.selectFrom('server_settings').select('value').where('name', '=', name)
  return (await query.executeTakeFirst())?.value
}

/** Gives the setting a new random value, and holds its row's lock until the transaction ends. */
export async function renewSetting(db: Queries, name: Name): Promise<void> {
  const value = randomValue()
  await db
    .insertInto('server_settings')
    .values({ name, value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute()
}

/** A random value that the first replica to ask chooses for all. */
export async function sharedSecret(database: Database, name: Name): Promise<string> {
  const stored = await readSetting(database.read, name)
  if (stored) return stored
  await database.writeOne(
    database.read
      .insertInto('server_settings')
      .values({ name, value: randomValue() })
      .onConflict((conflict) => conflict.doNothing())
      .compile(),
  )
  return sharedSecret(database, name)
}
