use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::catalog::{Catalog, Location, versions};

type Stored = (String, Id);

/// A page from rows in memory, and the number of rows read for it.
fn page_of(rows: &BTreeSet<Stored>, selection: Selection<'_>) -> (Page<Stored>, usize) {
    let table = Table::<Stored> { sql: String::new(), identify: |row| (&row.0, row.1), rank: Some(|id| id.0) };
    let (mut pager, mut read) = (Pager::new(selection, &table), 0);
    while let Some((start, length)) = pager.wanted() {
        let from_start = rows.iter().skip_while(|(key, id)| (key.as_bytes(), id.0) < (&start.0, start.1));
        let selected = from_start.take_while(|(key, _)| key.as_bytes() < &past(selection.prefix)[..]);
        let run: Vec<_> = selected.take(length).cloned().collect();
        read += run.len();
        pager.take(run);
    }
    (pager.page, read)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn pages_join_into_the_whole_listing(
        rows in prop::collection::btree_set(("[\\x00/aé\u{10ffff}]{1,4}", (1..4i64).prop_map(Id)), 0..120),
        prefix in "[/aé]{0,2}",
        delimiter in "[/aé]{0,2}",
        marker in "[\\x00/aé]{0,2}",
        limit in 1..9usize,
    ) {
        let (mut entries, mut prefixes) = (Vec::new(), BTreeSet::new());
        for (key, id) in rows.iter().filter(|(key, _)| key.starts_with(&prefix)) {
            match key[prefix.len()..].split_once(&delimiter).filter(|_| !delimiter.is_empty()) {
                Some((head, _)) => prefixes.extend([format!("{prefix}{head}{delimiter}")]),
                None => entries.push((key.clone(), *id)),
            }
        }
        entries.retain(|(key, _)| *key > marker);
        prefixes.retain(|prefix| *prefix > marker);

        let mut joined = Page { entries: Vec::<Stored>::new(), prefixes: Vec::new(), next: Some(marker) };
        while let Some(after) = joined.next.take() {
            let after_id = joined.entries.last().filter(|(key, _)| *key == after).map(|(_, id)| *id);
            let selection = Selection { prefix: &prefix, delimiter: &delimiter, after: &after, after_id, limit };
            let (page, _) = page_of(&rows, selection);
            let length = page.entries.len() + page.prefixes.len();
            prop_assert!(length == limit || (length < limit && page.next.is_none()));
            joined.entries.extend(page.entries);
            joined.prefixes.extend(page.prefixes);
            joined.next = page.next;
        }
        prop_assert_eq!(joined.entries, entries);
        prop_assert_eq!(joined.prefixes, Vec::from_iter(prefixes));
    }
}

#[test]
fn the_rows_read_do_not_grow_with_what_lies_under_a_common_prefix() {
    let rows_read = |files: u32| {
        let keys = (0..20).flat_map(|directory| (0..files).map(move |file| format!("{directory}/{file}")));
        let rows = keys.map(|key| (key, Id(1))).collect();
        let (page, read) = page_of(&rows, Selection { delimiter: "/", limit: 1000, ..Selection::default() });
        assert_eq!(page.prefixes.len(), 20);
        read
    };
    assert_eq!(rows_read(100), rows_read(1000));
}

#[tokio::test]
async fn lookups_and_pages_seek_an_index_and_sort_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let catalog = Catalog::open(Location::Sqlite(directory.path().join("catalog")), None).await.unwrap();
    for (sql, seek) in [
        (&OBJECTS.sql, "INDEX versions_listed (listed_in=? AND object_key>? AND object_key<?)"),
        (&VERSIONS.sql, "PRIMARY KEY (bucket_id=? AND (object_key,negated_id)>(?,?) AND object_key<?)"),
        (&UPLOADS.sql, "PRIMARY KEY (bucket_id=? AND (object_key,id)>(?,?) AND object_key<?)"),
        (&*versions::LOCATE, "PRIMARY KEY (bucket_id=? AND object_key=? AND negated_id=?)"),
        (&*versions::FIND_OLDER, "INDEX versions_older (bucket_id=? AND object_key=? AND version_id=?)"),
    ] {
        let explain = format!("EXPLAIN QUERY PLAN {sql}");
        let steps: Vec<(i64, i64, i64, String)> = catalog.read().all(&explain, args![]).await.unwrap();
        let plan = steps.into_iter().map(|step| step.3).collect::<Vec<_>>().join("; ");
        assert!(plan.contains(seek) && !plan.contains("SCAN") && !plan.contains("TEMP"), "{plan}");
    }
    catalog.close().await;
}
