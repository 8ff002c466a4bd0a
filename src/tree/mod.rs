//! A directory tree in memory: everything about it but the contents of its files.

mod inode;
mod names;

pub use inode::*;
pub use names::*;

use std::sync::Arc;

pub struct Tree {
    pub names: Arc<Names>,
    /// Indexed by [`InodeId`].
    pub inodes: Vec<Inode>,
    /// The names in the mounted source, which [`Content::Source`] refers to. They differ from
    /// `names` only once a tree was rewritten to or from posixovl's form.
    pub source_names: Arc<Names>,
}

impl Tree {
    pub fn inode(&self, entry: EntryId) -> &Inode {
        &self.inodes[self.names.inode(entry).index()]
    }
}
