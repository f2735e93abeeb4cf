export function listBrowseStatements(): string[] {
  return [
    // The server finds the communities whose search terms an earlier release made through this index.
    `create index communities_outdated on communities (id)
      where search_text != '' and search_text not like '§3 §4 %'`,
  ]
}
