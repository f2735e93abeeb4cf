import { setTimeout as sleep } from 'node:timers/promises'
import { removeProfile } from '../../communities/mirror.js'
import type { Queries } from '../../database/database.js'
import type { RereadOwner } from '../../database/schema.js'
import { rootCause } from '../../errors.js'
import type { Change, Context, Write } from '../context.js'
import { markInactive, metAmong } from '../followed.js'
import { HostBusy, type Hosts } from '../hosts.js'
import { unlessRefused } from '../lookups.js'
import type { Records } from '../records.js'
import { dueRereads, putBack, type Reread, requestRereads, takeReread } from './queue.js'
import { readRepository } from './snapshot.js'

const READS_AT_ONCE = 32
const POLL_MS = 250
const DAY = 86_400_000
/** The wait doubles from a second up to a day, so the server tries for about a week. */
const MAX_ATTEMPTS = { stream: 24, listed: 4, named: 4 }

export interface ReaderParts {
  owner: RereadOwner
  records: Records
  hosts: Hosts
  write: Write
  /** Told of each repository that this owner is finished with, and why if it could not be read. */
  onDone?(did: string, failure?: string): void
}

/** Works through one owner's queue of re-reads. */
export class Reader {
  readonly #context: Context
  readonly #parts: ReaderParts
  readonly #reading = new Map<string, Promise<void>>()

  constructor(context: Context, parts: ReaderParts) {
    this.#context = context
    this.#parts = parts
  }

  /** Starts the reads that are due, and resolves when it is time to look for more. */
  async step(): Promise<void> {
    const { database, signal } = this.#context
    await this.#parts.records.capacity.recountIfDue(database.read)
    const underWay = new Set(this.#reading.keys())
    const due = await dueRereads(database.read, this.#parts.owner, READS_AT_ONCE + underWay.size)
    const fresh = due.filter(({ did }) => !underWay.has(did))
    for (const reread of fresh.slice(0, READS_AT_ONCE - this.#reading.size)) {
      const reading = this.#read(reread).finally(() => this.#reading.delete(reread.did))
      this.#reading.set(reread.did, reading)
    }
    const hasBacklog = due.length >= READS_AT_ONCE
    await sleep(hasBacklog ? POLL_MS / 10 : POLL_MS, undefined, { signal })
  }

  async idle(): Promise<void> {
    await Promise.all(this.#reading.values())
  }

  async #read(reread: Reread): Promise<void> {
    try {
      const wasTaken = await this.#settle(reread, await this.#fetch(reread))
      if (wasTaken) this.#parts.onDone?.(reread.did)
    } catch (error) {
      // If even this fails, the row is still in the queue.
      await this.#failed(reread, error).catch(() => sleep(POLL_MS))
    }
  }

  async #fetch(reread: Reread): Promise<Change> {
    const { did } = reread
    const { records, hosts } = this.#parts
    records.handles.forget(did)
    const pds = (await unlessRefused(() => records.dids.resolve(did)))?.pds
    const found = pds && (await unlessRefused(() => readRepository(hosts, pds, did)))
    if (typeof found === 'object') {
      return records.ofSnapshot(did, found, (db) => this.#later(db, { ...reread, owner: 'stream' }))
    }
    return async (db) => {
      if (!pds) await removeProfile(db, did)
      const followed = db.selectFrom('followed_accounts').select('did').where('did', '=', did)
      // A service has a DID and no repository, so only an account that had one counts as deleted.
      if (!found || (found === 'deleted' && !(await followed.executeTakeFirst()))) {
        return ['unreadable']
      }
      const isMet = (await metAmong(db, [did])).has(did)
      if (!isMet && !records.capacity.admits('inactive')) return ['full']
      await markInactive(db, did, found)
      return []
    }
  }

  async #failed(reread: Reread, error: unknown): Promise<void> {
    const { did, owner, attempts } = reread
    const busy = error instanceof HostBusy ? error : undefined
    const wasTried = busy?.wasRefused !== false
    const isLast = wasTried && attempts + 1 >= MAX_ATTEMPTS[owner]
    const wasTaken = await this.#settle(reread, async (db) => {
      if (busy && !wasTried) await putBack(db, { ...reread, due_at: busy.until })
      else if (!isLast) await this.#later(db, reread, busy?.until)
      // What a backfill could not read is left for the server to try.
      else if (owner !== 'stream') await requestRereads(db, 'stream', [did], 60_000)
      return isLast ? ['unreadable'] : []
    })
    this.#context.report.log.debug({ did, detail: rootCause(error) }, 'a re-read failed')
    if (wasTaken && isLast) this.#parts.onDone?.(did, rootCause(error))
  }

  async #later(db: Queries, reread: Reread, notBefore = 0): Promise<[]> {
    const attempts = reread.attempts + 1
    const due_at = Math.max(notBefore, Date.now() + Math.min(500 * 2 ** attempts, DAY))
    if (attempts < MAX_ATTEMPTS.stream) await putBack(db, { ...reread, attempts, due_at })
    return []
  }

  /** Makes the change, unless an event has made the read out of date. */
  async #settle(reread: Reread, change: Change): Promise<boolean> {
    let wasTaken = false
    await this.#parts.write(async (db) => {
      wasTaken = await takeReread(db, reread)
      return wasTaken ? change(db) : []
    }, reread.did)
    return wasTaken
  }
}
