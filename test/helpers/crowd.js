// Gives a community more subscribers than a test could send calls for. Any format from 002 on.
import { query } from './databases.js'

/** Stores the subscription records of users whose DIDs begin with `prefix`, and merges none. */
export function addRecords(url, subject, count, prefix = 'did:plc:crowd') {
  return query(
    url,
    `with recursive numbers (n) as (select 1 union all select n + 1 from numbers where n < ${count})
    insert into subscription_records
    select '${prefix}' || (n * 2654435761 % 4294967296), '3k2aaaaaaaaaa', '${subject}',
      'bafyreie5nnrhl622o5hktoaa3zwgrdbd4cizvonja6gxdegggq2tejhxfa', 3, '2026-01-01T00:00:00.000Z', 1
    from numbers`,
  )
}

/** Published subscriptions, with their records. */
export async function addSubscribers(url, subject, count) {
  await addRecords(url, subject, count)
  await query(
    url,
    `insert into subscriptions
      (subscriber, community_id, rkey, cid, content_visibility, created_at, active, publication)
    select subscriber, id, rkey, r.cid, content_visibility, created_at, 1, 'done'
    from subscription_records as r join communities on did = subject
    where subject = '${subject}' and subscriber like 'did:plc:crowd%'`,
  )
}

export async function countOf(url, rows) {
  return Number((await query(url, `select count(*) as total from ${rows}`))[0].total)
}
