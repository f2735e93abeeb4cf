import type { Dialect } from '../../database.js'

/**
 * The statements that create the table of avatar thumbnails, for each SQL dialect. A trigger
 * deletes a thumbnail when its community's avatar changes. Unlike application code, the trigger
 * also works when an older release, which knows nothing of thumbnails, changes the avatar.
 */
const STATEMENTS: Record<Dialect, string[]> = {
  sqlite: [
    `create table image_thumbnails (
      community_id integer not null primary key references communities (id) on delete cascade,
      cid text not null,
      mime_type text not null,
      bytes blob not null
    )`,
    `create trigger thumbnail_outdated after update of record on communities begin
      delete from image_thumbnails where community_id = new.id and instr(new.record, cid) = 0;
    end`,
    // This trigger repeats the `on delete cascade` above. It is needed when someone deletes a
    // community in the sqlite3 shell, where foreign keys are off by default.
    `create trigger thumbnail_removed after delete on communities begin
      delete from image_thumbnails where community_id = old.id;
    end`,
  ],
  postgres: [
    `create table image_thumbnails (
      community_id bigint not null primary key references communities (id) on delete cascade,
      cid text not null,
      mime_type text not null,
      bytes bytea not null
    )`,
    `create function coves_delete_thumbnail() returns trigger language plpgsql as $$ begin
      delete from image_thumbnails where community_id = new.id and strpos(new.record, cid) = 0;
      return null;
    end $$`,
    `create trigger thumbnail_outdated after update of record on communities
      for each row execute function coves_delete_thumbnail()`,
  ],
}

export function listDdlForThumbnails(dialect: Dialect): string[] {
  return STATEMENTS[dialect]
}
