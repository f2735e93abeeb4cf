import { randomBytes } from 'node:crypto'
import type { Database } from './database.js'

/** A random value that the first replica to ask chooses for all. */
export async function sharedSecret(
  database: Database,
  name: 'dpop_nonce_secret' | 'image_link_secret',
): Promise<string> {
  const query = database.read.selectFrom('server_settings').select('value').where('name', '=', name)
  const stored = await query.executeTakeFirst()
  if (stored) return stored.value
  await database.writeOne(
    database.read
      .insertInto('server_settings')
      .values({ name, value: randomBytes(32).toString('base64url') })
      .onConflict((conflict) => conflict.doNothing())
      .compile(),
  )
  return sharedSecret(database, name)
}
