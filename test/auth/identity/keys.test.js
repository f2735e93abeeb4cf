import { P256Keypair, Secp256k1Keypair, verifySignature } from '@atproto/crypto'
import fc from 'fast-check'
import { parseIdentityFromDidDocument } from '#src/auth/identity/did-document.js'
import {
  importPublicKeyFromPoint,
  NodeKey,
  verifySignatureRequiringLowS,
} from '#src/auth/identity/keys.js'
import { Key, respell } from '../../helpers/keys.js'
import { sized } from '../../helpers/size.js'
import t from '../../helpers/tap.js'

const ORDER = 'fffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141'
const spliced = (signature, hex, at) => Buffer.from(signature).fill(hex, at, at + 32, 'hex')

const corruption = fc.oneof(
  fc.constant((signature) => signature),
  fc
    .nat(511)
    .map(
      (bit) => (signature) =>
        signature.map((byte, i) => (i === bit >> 3 ? byte ^ (1 << (bit & 7)) : byte)),
    ),
  fc.nat(63).map((length) => (signature) => signature.subarray(0, length)),
  fc.constant((signature) => Buffer.concat([signature, Buffer.of(0)])),
  fc
    .tuple(fc.constantFrom('00', 'ff', ORDER), fc.constantFrom(0, 32))
    .map((change) => (signature) => spliced(signature, ...change)),
)
const secret = fc
  .uint8Array({ minLength: 31, maxLength: 31 })
  .map((bytes) => Uint8Array.of(1, ...bytes))

for (const [name, Keypair, alg, importKey] of [
  [
    'secp256k1, as installed',
    Secp256k1Keypair,
    'ES256K',
    (point) => importPublicKeyFromPoint('secp256k1', point),
  ],
  [
    'secp256k1, the node:crypto fallback',
    Secp256k1Keypair,
    'ES256K',
    (point) => new NodeKey('secp256k1', point),
  ],
  ['P-256', P256Keypair, 'ES256', (point) => importPublicKeyFromPoint('P-256', point)],
]) {
  t.test(`${name} agrees with @atproto/crypto`, async (t) => {
    const verdicts = new Set()
    const agrees = async (privateKey, data, isHighS, corrupt) => {
      const keypair = await Keypair.import(privateKey)
      const lowS = Buffer.from(await keypair.sign(Buffer.from(data)))
      const highS = Buffer.from(
        respell(`..${lowS.toString('base64url')}`, alg).slice(2),
        'base64url',
      )
      const signature = corrupt(isHighS ? highS : lowS)
      const expected = await verifySignature(keypair.did(), Buffer.from(data), signature, {
        allowMalleableSig: true,
      }).catch(() => false)
      verdicts.add(expected)
      const key = importKey(keypair.publicKeyBytes())
      return (
        key.verify(alg, data, signature) === expected && !key.verify(alg, `${data}.`, signature)
      )
    }
    await fc.assert(fc.asyncProperty(secret, fc.string(), fc.boolean(), corruption, agrees), {
      seed: 256,
      numRuns: sized(30, 300),
    })
    t.equal(verdicts.size, 2, 'both verdicts came up')
  })

  t.test(`${name} refuses a point that is not on the curve`, async (t) => {
    const { point } = new Key(alg)
    t.ok(importKey(point))
    t.throws(() => importKey(point.map((byte, i) => (i === 64 ? byte ^ 1 : byte))), {
      name: 'InvalidPointError',
    })
    t.throws(() => importKey(Buffer.of(0)), { name: 'InvalidPointError' })
  })
}

t.test("a commit's signature passes in its low-S spelling only", async (t) => {
  for (const [alg, curve] of [
    ['ES256K', 'secp256k1'],
    ['ES256', 'P-256'],
  ]) {
    const key = new Key(alg)
    const token = key.jwt({}, {})
    const signed = Buffer.from(token.slice(0, token.lastIndexOf('.')))
    const [low, high] = [token, respell(token, alg)]
      .map((text) => Buffer.from(text.split('.')[2], 'base64url'))
      .sort(Buffer.compare)
    const passes = (signature) =>
      verifySignatureRequiringLowS(importPublicKeyFromPoint(curve, key.point), signed, signature)
    t.strictSame([passes(low), passes(high)], [true, false])
  }
})

t.test("a document's handle is the first valid one", async (t) => {
  const alsoKnownAs = [
    7,
    'https://a.test',
    'at://single',
    'at://a.test/x',
    'at://Alice.Test',
    'at://b.test',
  ]
  t.equal(parseIdentityFromDidDocument('did:plc:test', { alsoKnownAs }).handle, 'alice.test')
  t.equal(parseIdentityFromDidDocument('did:plc:test', {}).handle, undefined)
})
