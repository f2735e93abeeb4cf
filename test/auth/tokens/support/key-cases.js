// Seeded OAuth tokens, key sets and DPoP proofs, each with a few odd or faulty parts.
// key-cases.txt holds the answer of release 0.3.0 to each case, in order.
import { constants, createECDH, createPrivateKey, createPublicKey, hash, sign } from 'node:crypto'
import { encode, Key, now, sha256 } from '../../../helpers/keys.js'

const ISSUER = 'https://issuer.test'
const SERVICE = 'did:web:service.test'
const CURVES = {
  ES256: ['P-256', 'prime256v1', 32],
  ES256K: ['secp256k1', 'secp256k1', 32],
  ES384: ['P-384', 'secp384r1', 48],
  ES512: ['P-521', 'secp521r1', 66],
}
const ALGS = [...Object.keys(CURVES), ...'EdDSA RS256 RS384 RS512 PS256 PS384 PS512'.split(' ')]

/** An EC key whose x starts with a zero byte, which some encoders drop. */
function deriveEcKey(alg) {
  const [crv, name, size] = CURVES[alg]
  const ecdh = createECDH(name)
  for (let attempt = 0; ; attempt++) {
    const d = Buffer.concat([Buffer.alloc(size - 31), hash('sha256', `${attempt}`, 'buffer')], size)
    ecdh.setPrivateKey(d)
    const point = ecdh.getPublicKey()
    if (point[1] !== 0) continue
    const [x, y] = [point.toString('base64url', 1, 1 + size), point.toString('base64url', 1 + size)]
    const key = { kty: 'EC', crv, x, y, d: d.toString('base64url') }
    return createPrivateKey({ key, format: 'jwk' })
  }
}

const { privateKey: rsaKey } = new Key('RS256')
const ed25519Key = createPrivateKey({
  key: Buffer.from(`302e020100300506032b657004220420${hash('sha256', 'seed')}`, 'hex'),
  format: 'der',
  type: 'pkcs8',
})
const KEYS = Object.fromEntries(
  ALGS.map((alg) => {
    const privateKey = CURVES[alg] ? deriveEcKey(alg) : alg === 'EdDSA' ? ed25519Key : rsaKey
    const jwk = createPublicKey(privateKey).export({ format: 'jwk' })
    return [alg, { alg, privateKey, jwk }]
  }),
)
const otherKey = new Key('ES256', { seed: 'other' })

function signData({ alg, privateKey: key }, data) {
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: Number(alg.slice(2)) / 8 }
  const options = { key, dsaEncoding: 'ieee-p1363', ...(alg.startsWith('PS') && pss) }
  return sign(alg === 'EdDSA' ? null : `sha${alg.slice(2, 5)}`, Buffer.from(data), options)
}

const add = (members) => (jwk) => ({ ...jwk, ...members })
/** Rewrites the key's first number: `x`, or an RSA key's `n`. */
const rewrite = (change) => (jwk) => {
  const name = 'n' in jwk ? 'n' : 'x'
  const result = change(Buffer.from(String(jwk[name]), 'base64url'))
  return { ...jwk, [name]: Buffer.isBuffer(result) ? result.toString('base64url') : result }
}
const withValues = (name, values) =>
  values.map((value) => [`${name}=${JSON.stringify(value)}`, { [name]: value }])

const JWK_CHANGES = [
  ...[
    ...withValues('key_ops', [['verify'], ['sign', 'verify'], ['verify', 'verify', 7], ['sign']]),
    ...withValues('key_ops', [[], 'verify', null]),
    ...withValues('use', ['sig', 'enc', null]),
    ...withValues('ext', [false, 'yes']),
    ...withValues('alg', ['ES256', 'RS256', 'PS512', 'EdDSA', 'Ed25519', 'HS256', 'RSA-OAEP', 7]),
    ...withValues('kid', [undefined, 'other', 7]),
    ...withValues('kty', [undefined, 'oct', 'AKP', 'ec', 'RSA', 'OKP']),
    ...withValues('crv', [undefined, 'P-256', 'secp256k1', 'Ed448', 'X25519', 'P-256K']),
    ...withValues('e', ['AQ', 'AAEAAQ', 'AQAAAAAB', '', 65537]),
    ...withValues('y', [undefined, 'AQ']),
    ...withValues('x5c', [['MIIB']]),
    ...withValues('priv', ['AQ']),
    ...withValues('d', ['AQ', null]),
    ...withValues('k', ['AQ']),
  ].map(([name, members]) => [name, add(members)]),
  ['padded base64', rewrite((bytes) => bytes.toString('base64'))],
  ['a line break', rewrite((bytes) => `${bytes.toString('base64url')}\n`)],
  ['no leading zero', rewrite((bytes) => (bytes[0] === 0 ? bytes.subarray(1) : bytes))],
  ['an extra leading zero', rewrite((bytes) => Buffer.concat([Buffer.of(0), bytes]))],
  ['half a number', rewrite((bytes) => bytes.subarray(0, bytes.length / 2))],
  ['an empty number', rewrite(() => '')],
  ['a number that is not text', rewrite(() => 7)],
]
const HEADER_CHANGES = [
  ...withValues('alg', [
    'ES256',
    'ES256K',
    'RS256',
    'PS256',
    'Ed25519',
    'none',
    'HS256',
    undefined,
  ]),
  ...withValues('typ', [undefined, 'JWT', 'application/AT+JWT', 'application/dpop+jwt', 7]),
  ...withValues('kid', [undefined, 'other', 7]),
  ...withValues('crit', [['b64'], []]),
  ...withValues('b64', [false]),
  ...withValues('jku', ['https://other.test']),
]
/** A number is an offset from now, in seconds. */
const CLAIM_CHANGES = [
  ...withValues('exp', [undefined, -4, -4.5, -5, -31, 1e15, 'soon', null]),
  ...withValues('nbf', [-60, 6, 30, 30.5, 'now', null]),
  ...withValues('iat', [undefined, 30, 31, 181, -181, 'now']),
  ...withValues('aud', [undefined, ['other', SERVICE], 'other', [], [7]]),
  ...withValues('sub', [undefined, 'alice']),
  ...withValues('jti', [undefined, '', {}]),
]
const SIGNATURE_CHANGES = [
  ['a flipped bit', (bytes) => bytes.map((byte, i) => (i === 9 ? byte ^ 1 : byte))],
  ['a byte short', (bytes) => bytes.subarray(0, -1)],
  ['a byte long', (bytes) => Buffer.concat([bytes, Buffer.of(0)])],
  ['all zeros', (bytes) => Buffer.alloc(bytes.length)],
  ['all ones', (bytes) => Buffer.alloc(bytes.length, 255)],
  ['empty', () => Buffer.alloc(0)],
]
const SET_CHANGES = [
  ['after a broken key', (jwk) => [{ kty: 'EC', crv: 'P-256', x: 'AQ', y: 'AQ' }, 7, jwk]],
  ['after a key with its kid', (jwk) => [{ ...otherKey.jwk, kid: 'key' }, jwk]],
  ['after four such keys', (jwk) => [...Array(4).fill({ ...otherKey.jwk, kid: 'key' }), jwk]],
]

/** Builds case number `index`. Changing a list above changes the cases, and so the answers. */
export function createCase(index) {
  let draws = 0
  const draw = (range) => hash('sha256', `${index} ${draws++}`, 'buffer').readUInt32BE() % range
  const names = []
  function pick(part, percent, changes) {
    const [name, change] = changes[draw(changes.length)]
    if (draw(100) >= percent) return undefined
    names.push(`${part} ${name}`)
    return change
  }
  const alg = ALGS[draw(ALGS.length)]
  const subject = index % 2 ? 'proof' : 'token'
  const changes = {
    changeJwk: pick('jwk', 75, JWK_CHANGES),
    header: pick('header', 20, HEADER_CHANGES),
    claims: pick('claim', 25, CLAIM_CHANGES),
    changeSignature: pick('signature', 10, SIGNATURE_CHANGES),
    changeSet: subject === 'token' ? pick('set', 15, SET_CHANGES) : undefined,
  }
  return { name: [`${alg} ${subject}`, ...names].join('; '), alg, subject, ...changes }
}

/** Returns `ok` or the reason code that a guard gives a case. The clock must be stopped. */
export async function judge(createAuth, { alg, subject, header, claims = {}, ...changes }) {
  const { changeJwk = add({}), changeSet = (jwk) => [jwk], changeSignature = (b) => b } = changes
  const key = KEYS[alg]
  const jwk = changeJwk({ ...key.jwk, kid: 'key' })
  const dated = Object.entries(claims).map(([name, value]) => [
    name,
    typeof value === 'number' ? now() + value : value,
  ])
  function createJwt(usualHeader, usualClaims) {
    const payload = { ...usualClaims, ...Object.fromEntries(dated) }
    const data = `${encode({ alg, ...usualHeader, ...header })}.${encode(payload)}`
    return `${data}.${changeSignature(signData(key, data)).toString('base64url')}`
  }

  const documents = {
    [`${ISSUER}/.well-known/oauth-authorization-server`]: { jwks_uri: `${ISSUER}/jwks` },
    [`${ISSUER}/jwks`]: { keys: subject === 'token' ? changeSet(jwk) : [otherKey.jwk] },
  }
  const fetch = async (url) => ({
    status: url in documents ? 200 : 404,
    body: Buffer.from(JSON.stringify(documents[url] ?? {})),
  })
  const guard = createAuth({ did: SERVICE, trustedIssuers: [ISSUER], failureLimit: 0, fetch })
  const verify = (headers) => guard.verify({ method: 'GET', url: '/', headers })
  const access = {
    iss: ISSUER,
    sub: 'did:web:alice.test',
    aud: SERVICE,
    iat: now(),
    exp: now() + 600,
  }
  try {
    if (subject === 'token') {
      const token = createJwt({ typ: 'at+jwt', kid: 'key' }, access)
      return (await verify({ authorization: `Bearer ${token}` })).reason ?? 'ok'
    }
    const jkt = sha256(JSON.stringify(jwk, Object.keys(key.jwk).sort()))
    const token = otherKey.jwt({ typ: 'at+jwt' }, { ...access, cnf: { jkt } })
    const nonce = (await verify({ authorization: 'DPoP none' })).headers['dpop-nonce']
    const request = { htm: 'GET', htu: 'https://service.test/', ath: sha256(token), nonce }
    const dpop = createJwt({ typ: 'dpop+jwt', jwk }, { jti: 'one', iat: now(), ...request })
    return (await verify({ authorization: `DPoP ${token}`, dpop })).reason ?? 'ok'
  } finally {
    await guard.close()
  }
}
