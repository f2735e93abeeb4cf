import t from 'tap'
import { imageInput, png } from '../helpers/images.js'
import { spawnServer } from '../helpers/process.js'
import { startHost } from './support/appview.js'
import { answerLost, FAULTS, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const BEFORE_ACCOUNT = ['describeServer', 'describeRepo', 'createInviteCode']
const FROM_ACCOUNT = ['createAccount', 'uploadBlob', 'putRecord']
const STEPS = [...BEFORE_ACCOUNT, ...FROM_ACCOUNT]

const reference = await new Reference().start(t)
const { server, alice, bob, proxy, env, replica } = await startHost(t, reference)

let count = 0
const newInput = () => ({ name: `name-${++count}`, ...imageInput('avatar', png(count)) })

/** `interrupt` spoils one create. Then the creator tries again, with a changed profile. */
async function survives(t, interrupt, { isHeld = true } = {}) {
  const input = newInput()
  const before = await reference.accounts()
  await interrupt(input)
  const community = `!${input.name}@coves.test`
  t.equal(await server.outcome('get', alice, { community }), 'NotFound', 'nothing shows yet')
  if (isHeld) t.equal(await server.outcome('create', bob, input), 'NameTaken', 'the name is held')

  const { did, uri, cid } = await server.ok('create', alice, { ...input, description: 'Retried' })
  const record = await reference.record(uri)
  t.has(record, { cid, value: { createdBy: alice.did, description: 'Retried' } })
  t.equal((await reference.blob(did, record.value.avatar)).toString('base64'), input.avatarBlob)
  t.strictSame(await reference.accounts(), [...before, did], 'there is one account')
}

async function fails(t, input, step, fault) {
  const answer = await proxy.during(step, fault, () => server.call('create', alice, input))
  t.has(answer, { status: 502, body: { error: 'UpstreamFailure' } })
}

t.test('these are all the steps of a create', async (t) => {
  t.strictSame(
    await proxy.trace(() => server.ok('create', alice, newInput())),
    STEPS.map((step) => `${step} ${step === 'describeRepo' ? 400 : 200}`),
  )
})

for (const step of STEPS) {
  for (const [name, fault] of Object.entries(FAULTS)) {
    t.test(`${step} ${name}`, (t) =>
      survives(t, (input) => fails(t, input, step, fault), { isHeld: FROM_ACCOUNT.includes(step) }),
    )
  }
}

for (const step of BEFORE_ACCOUNT) {
  t.test(`a failure at ${step} leaves the name free`, async (t) => {
    const input = newInput()
    await fails(t, input, step, unreached)
    t.equal(await server.outcome('create', bob, input), 'ok')
  })
}

for (const step of ['describeServer', 'describeRepo', 'createSession']) {
  t.test(`the account is made unseen, and the first retry fails at ${step}`, (t) =>
    survives(t, async (input) => {
      await fails(t, input, 'createAccount', answerLost)
      await fails(t, input, step, answerLost)
    }),
  )
}

for (const step of FROM_ACCOUNT) {
  for (const when of step === 'createAccount' ? ['before', 'after'] : ['after']) {
    t.test(`kill -9 ${when} ${step}`, (t) =>
      survives(t, async (input) => {
        const doomed = await spawnServer(t, env)
        const held = proxy.hold(step, when)
        const cutOff = t.rejects(doomed.server.call('create', alice, input))
        await held
        await doomed.stop('SIGKILL')
        await cutOff
      }),
    )
  }
}

t.test('a create that is overtaken on another server leaves the winner in place', async (t) => {
  const [input, other] = [newInput(), await replica()]
  const held = proxy.hold('putRecord', 'before')
  const slow = server.outcome('create', alice, { name: input.name, description: 'Slow' })
  const release = await held
  const { did, uri, cid } = await other.ok('create', alice, input)
  release()
  t.equal(await slow, 'NameTaken')
  const record = await reference.record(uri)
  t.equal(record.cid, cid)
  t.equal((await reference.blob(did, record.value.avatar)).toString('base64'), input.avatarBlob)
})

t.test('putting the winner back does not undo an update made meanwhile', async (t) => {
  const [{ name }, other] = [newInput(), await replica()]
  const writing = proxy.hold('putRecord', 'before')
  const slow = server.outcome('create', alice, { name })
  const write = await writing
  const { did: community, uri } = await other.ok('create', alice, { name })
  const restoring = proxy.hold('putRecord', 'before')
  write()
  const restore = await restoring
  const { cid } = await other.ok('update', alice, { community, description: 'Newer' })
  restore()
  t.equal(await slow, 'NameTaken')
  t.equal((await reference.record(uri)).cid, cid)
})
