//! Which bytes are a version's. Two catalogues may have given one id to different bytes, and those are never mixed.

use std::collections::HashMap;

use super::location::{Located, Volumes, locate};
use crate::catalog::adoption::StoredBlob;
use crate::catalog::found::Place;
use crate::model::{Id, Object, Piece, Version};

/// The bytes of one or more versions of a key.
pub(super) struct Content {
    /// As the records have it.
    pub(super) id: Id,
    pub(super) pieces: Vec<Piece>,
    /// Absent unless the catalogue has these very bytes, for this key.
    pub(super) stored: Option<StoredBlob>,
    pub(super) located: Option<Located>,
    /// Whether any cartridge has any of it.
    pub(super) was_written: bool,
}

/// What is known of the blobs of a page of keys.
pub(super) struct Sources<'a> {
    pub(super) places: HashMap<Id, Vec<Place>>,
    pub(super) stored: HashMap<Id, StoredBlob>,
    pub(super) volumes: &'a Volumes,
}

impl Content {
    pub(super) fn is_whole(&self) -> bool {
        // What a repack did not move had been deleted, though the cache of that time still has it.
        let is_in_cache = |stored: &StoredBlob| stored.is_cached && (!stored.is_archived || stored.has_losses);
        self.located.is_some() || self.stored.as_ref().is_some_and(is_in_cache)
    }
}

impl Sources<'_> {
    /// `listed` are the catalogue's versions of the key. `named` is the id of the bytes in the version's records.
    pub(super) fn content(&self, version: &Version, named: Id, listed: &[&Version]) -> Option<Content> {
        let (object, name) = (version.object.as_ref()?, format!("{}/{}", version.bucket, version.key));
        let ids = if named == object.blob { vec![named] } else { vec![named, object.blob] };
        let places = ids.iter().flat_map(|id| self.places.get(id)).flatten();
        let places: Vec<&Place> = places
            .filter(|place| place.pieces.last().map_or(0, Piece::end) == object.size)
            .filter(|place| place.of.as_ref().is_none_or(|(key, _)| *key == name))
            .collect();
        let sharers = || listed.iter().filter(|it| it.object.as_ref().is_some_and(|it| it.blob == object.blob));
        let stored = sharers().next().and(self.stored.get(&object.blob));

        let from_catalogue = sharers().filter_map(|sharer| {
            let likeness =
                if sharer.id == version.id { 3 } else { likeness(object, Some(&sharer.object.as_ref()?.etag))? };
            Some((likeness, stored?.pieces.as_slice())).filter(|_| stored.is_some_and(|it| it.size == object.size))
        });
        let from_tape = places.iter().filter_map(|place| {
            Some((likeness(object, place.of.as_ref().map(|(_, etag)| etag))?, place.pieces.as_slice()))
        });
        let claims: Vec<_> =
            from_catalogue.chain(from_tape).map(|(likeness, it)| (likeness, Piece::filled(it))).collect();
        let (best, pieces) = claims.iter().max_by_key(|(likeness, _)| *likeness)?;
        if claims.iter().any(|(likeness, other)| likeness == best && other != pieces) {
            return None;
        }
        let places: Vec<&Place> = places.into_iter().filter(|place| Piece::filled(&place.pieces) == *pieces).collect();
        let stored = stored.filter(|stored| stored.pieces == *pieces);
        Some(Content {
            id: object.blob,
            located: locate(pieces, &places, stored, self.volumes),
            was_written: !places.is_empty(),
            pieces: pieces.clone(),
            stored: stored.cloned(),
        })
    }
}

/// How surely bytes that had this ETag are the object's. A copy in parts gives the same bytes another ETag.
fn likeness(object: &Object, etag: Option<&String>) -> Option<u8> {
    match etag {
        Some(etag) if *etag == object.etag => Some(2),
        Some(etag) if !etag.contains('-') && !object.etag.contains('-') => None,
        _ => Some(1),
    }
}
