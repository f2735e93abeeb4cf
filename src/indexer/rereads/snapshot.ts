import {
  type FoundRecord,
  MAX_RECORDS_PER_ACCOUNT,
  SUBSCRIPTION,
} from '../../communities/mirror.js'
import { PROFILE } from '../../communities/profile.js'
import type { JsonObject } from '../../encoding/json.js'
import { isCid, isOurs, isRev, recordFrom, type StoredRecord, statusOf } from '../events.js'
import { type Hosts, success } from '../hosts.js'

const PAGE = { records: 100, maxBytes: 2_000_000, timeoutMs: 10_000 }
const MAX_PAGES = MAX_RECORDS_PER_ACCOUNT / PAGE.records + 1

/** An account's records of ours, as its PDS lists them. */
export interface Snapshot {
  /** Asked for first, so every change that the records lack has a later one. */
  rev: string
  /** Epoch milliseconds. */
  readAt: number
  profile: StoredRecord | undefined
  subscriptions: FoundRecord[]
}

/** Returns the status of an account that is not active, and `deleted` if the PDS has none such. */
export async function readRepository(
  hosts: Hosts,
  pds: string,
  did: string,
): Promise<Snapshot | string> {
  const readAt = Date.now()
  const { status: code, body } = await hosts.query(pds, 'sync.getRepoStatus', { did })
  if (body.error === 'RepoNotFound') return 'deleted'
  const status = code === 200 ? statusOf(body) : undefined
  if (status) return status
  const latest = 'sync.getLatestCommit'
  const { rev } = body.rev ? body : success(latest, await hosts.query(pds, latest, { did }))
  if (!isRev(rev)) throw new Error('its PDS gives no revision')

  const profile = await readProfile(hosts, pds, did)
  return { rev, readAt, profile, subscriptions: await readSubscriptions(hosts, pds, did) }
}

async function readProfile(hosts: Hosts, pds: string, repo: string) {
  const params = { repo, collection: PROFILE, rkey: 'self' }
  const answer = await hosts.query(pds, 'repo.getRecord', params, PAGE)
  if (answer.body.error === 'RecordNotFound') return undefined
  return storedRecord(success('getRecord', answer))
}

async function readSubscriptions(hosts: Hosts, pds: string, repo: string): Promise<FoundRecord[]> {
  const found: FoundRecord[] = []
  const params: Record<string, string> = { repo, collection: SUBSCRIPTION }
  for (let page = 0; page < MAX_PAGES; page++) {
    const limit = String(PAGE.records)
    const answer = await hosts.query(pds, 'repo.listRecords', { ...params, limit }, PAGE)
    const { records, cursor } = success('listRecords', answer)
    if (!Array.isArray(records)) throw new Error('listRecords gave no list')
    for (const each of records.slice(0, PAGE.records)) {
      const rkey = String(each.uri).split('/').at(-1) as string
      if (!isOurs(SUBSCRIPTION, rkey)) continue
      const { cid, record } = storedRecord(each)
      // Only what is read of it, since all pages are in memory at once.
      const [subject, createdAt, contentVisibility] = FIELDS.map((name) => short(record[name]))
      found.push({ rkey, cid, record: { subject, createdAt, contentVisibility } })
    }
    if (typeof cursor !== 'string' || records.length === 0) break
    params.cursor = cursor
  }
  return found
}

const FIELDS = ['subject', 'createdAt', 'contentVisibility']

const short = (value: unknown) => (JSON.stringify(value)?.length < 1000 ? value : undefined)

function storedRecord({ cid, value }: JsonObject): StoredRecord {
  if (!isCid(cid)) throw new Error('its PDS gives a record with no CID')
  return { cid, record: recordFrom(() => value) }
}
