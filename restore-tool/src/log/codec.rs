//! bincode's standard encoding, made safe for bytes that a disk gave.

use bincode::config::standard;
use bincode::enc::write::SizeWriter;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub fn encode(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, standard()).expect("our records always encode")
}

pub fn encoded_len(value: &(impl Serialize + ?Sized)) -> usize {
    let mut counter = SizeWriter::default();
    bincode::serde::encode_into_writer(value, &mut counter, standard())
        .expect("our records always encode");
    counter.bytes_written
}

/// For records without strings. Their sequences grow only as their elements are really read.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    bincode::serde::borrow_decode_from_slice(bytes, standard()).ok().map(|(value, _)| value)
}

/// For records with strings, for which bincode allocates whatever length the input claims.
pub fn decode_small<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    let limited = standard().with_limit::<{ 1 << 16 }>();
    bincode::serde::borrow_decode_from_slice(bytes, limited).ok().map(|(value, _)| value)
}

/// Bytes that are coded in one piece rather than one by one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blob(pub Vec<u8>);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'a> Deserialize<'a> for Blob {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(bytes.to_vec()))
    }
}
