import { randomBytes } from 'node:crypto'
import { Credentials } from '#src/communities/pds/credentials.js'
import { build } from '../helpers/build.js'
import { runCommand } from '../helpers/community-commands.js'
import t from '../helpers/tap.js'

const [OLD, NEW, OTHER] = [1, 2, 3].map(() => randomBytes(32))
const sealerOf = (encryptionKey, ...previousKeys) =>
  new Credentials(undefined, { encryptionKey, previousKeys })

/** A database with the credentials of `count` accounts, sealed under the old key. */
async function start(t, count) {
  const { app, env, network } = await build(t)
  const rows = []
  for (let index = 0; index < count; index++) {
    const name_key = `name-${String(index).padStart(3, '0')}`
    const [sealed_password, sealed_session] = await Promise.all(
      ['password', 'session'].map((secret) => sealerOf(OLD).encryptSecretAsJwe(name_key, secret)),
    )
    rows.push({ name_key, reserved_by: '', reserved_at: 0, sealed_password, sealed_session })
  }
  await app.database.write((db) => db.insertInto('pds_accounts').values(rows).execute())
  const withKeys = (key, ...previous) => ({
    ...env,
    PDS_URL: network.plc.url,
    ENCRYPTION_KEY: key.toString('base64'),
    ENCRYPTION_KEY_PREVIOUS: previous.map((old) => old.toString('base64')).join(),
  })
  const warningWith = async (...keys) => {
    const { server } = await build(t, withKeys(...keys), { network })
    return server.logs.find(({ msg }) => msg?.includes('does not open'))?.msg
  }
  const store = new Credentials(app.database, { encryptionKey: NEW, previousKeys: [OLD] })
  return { store, withKeys, warningWith }
}

t.test('the server starts only if a key opens the credentials', async (t) => {
  const { warningWith } = await start(t, 2)
  await t.rejects(warningWith(NEW, OTHER), /ENCRYPTION_KEY does not open.*rotate-key --lost/)
  t.equal(await warningWith(OLD), undefined)
  t.equal(await warningWith(NEW, OTHER, OLD), undefined)
})

t.test('a rotation that was cut off is noticed, and is finished by the next', async (t) => {
  const { store, withKeys, warningWith } = await start(t, 210)
  const change = store.updateMatchingPdsAccountRows.bind(store)
  store.updateMatchingPdsAccountRows = (row, sealed) =>
    row.name_key === 'name-208' ? Promise.reject(new Error('cut off')) : change(row, sealed)
  await t.rejects(store.reencryptWithCurrentKey(), /cut off/)
  t.match(await warningWith(NEW), 'of name-209, name-208.')

  const rotate = (...keys) => runCommand(withKeys(...keys), 'rotate-key')
  t.match(await rotate(NEW), { code: 1, stderr: 'of name-208, name-209.' })
  t.match(await rotate(NEW, OLD), { code: 0, stdout: 'of 2 accounts' })
  t.equal(await warningWith(NEW), undefined)
  await t.rejects(warningWith(OLD), /does not open/)
})

t.test('a session that a server renews meanwhile is kept', async (t) => {
  const { store } = await start(t, 1)
  const name_key = 'name-000'
  store.updateMatchingPdsAccountRows = async (...rotation) => {
    delete store.updateMatchingPdsAccountRows
    const sealed_session = await sealerOf(OLD).encryptSecretAsJwe(name_key, 'renewed')
    await store.updateMatchingPdsAccountRows({ name_key }, { sealed_session })
    return store.updateMatchingPdsAccountRows(...rotation)
  }
  await store.reencryptWithCurrentKey()
  const { sealed_password, sealed_session } = await store.findPdsAccountByName(name_key)
  t.has(await sealerOf(NEW).decryptWithCurrentOrPreviousKey(name_key, sealed_password), {
    secret: 'password',
  })
  t.has(await sealerOf(NEW).decryptWithCurrentOrPreviousKey(name_key, sealed_session), {
    secret: 'renewed',
  })
  t.equal(
    await sealerOf(NEW).decryptWithCurrentOrPreviousKey('name-001', sealed_session),
    undefined,
    'for its owner only',
  )
})
