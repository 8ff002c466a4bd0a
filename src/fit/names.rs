//! Names that the target cannot hold. None is ever changed to make it fit.

use crate::filesystems::{Findings, Limits, NameForm};
use crate::tree::{Body, EntryId, Tree};

pub fn check(tree: &Tree, limits: &Limits, _posixovl: bool, findings: &mut Findings) {
    let names = &tree.names;
    for (parent, children) in names.families() {
        for &entry in &children {
            let name = names.name(entry);
            let is_directory = matches!(tree.inode(entry).body, Body::Directory { .. });
            let reserved = parent == EntryId::ROOT && is_reserved(name, is_directory, limits);
            let cause = reserved.then_some("names that the target reserves");
            if let Some(cause) = cause.or_else(|| fault(name, limits.names)) {
                findings.block(cause, || names.display(entry));
            }
        }
    }
}

fn is_reserved(name: &[u8], is_directory: bool, limits: &Limits) -> bool {
    limits.reserved.iter().any(|reserved| match reserved.strip_suffix('/') {
        Some(directory) => name == directory.as_bytes() && !is_directory,
        None => name == reserved.as_bytes(),
    })
}

fn fault(name: &[u8], _form: NameForm) -> Option<&'static str> {
    (name.len() > 255).then_some("names over 255 bytes")
}
