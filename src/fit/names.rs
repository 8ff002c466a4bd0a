//! Names that the target cannot hold. None is ever changed to make it fit.

use crate::filesystems::{Findings, Limits, NameForm};
use crate::posixovl;
use crate::tree::{EntryId, Names, Tree};
use std::collections::HashMap;

pub fn check(tree: &Tree, limits: &Limits, encoded: bool, findings: &mut Findings) {
    let names = &tree.names;
    for (parent, children) in names.families() {
        for &entry in &children {
            let (name, is_directory) = (names.name(entry), tree.is_directory(entry));
            let reserved = parent == EntryId::ROOT && is_reserved(name, is_directory, limits);
            let cause = (reserved.then_some("names that the target reserves"))
                .or_else(|| fault(name, limits.names, encoded))
                .or_else(|| encoded.then(|| posixovl::name::fault(name, is_directory))?);
            if let Some(cause) = cause {
                findings.block(cause, || names.display(entry));
            }
        }
        if let NameForm::Windows { short_names, .. } = limits.names {
            check_case(names, &children, findings);
            if short_names {
                check_short_names(names, &children, findings);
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

fn fault(name: &[u8], form: NameForm, encoded: bool) -> Option<&'static str> {
    let forbidden =
        |byte: &u8| *byte < b' ' || !encoded && posixovl::name::FORBIDDEN.contains(byte);
    match form {
        _ if name.len() > 255 => Some("names over 255 bytes"),
        NameForm::Bytes => None,
        _ if str::from_utf8(name).is_err() => Some("names that are not UTF-8"),
        NameForm::Unicode => None,
        _ if name.iter().any(forbidden) => Some("names with characters that the target forbids"),
        _ => {
            matches!(name.last(), Some(b'.' | b' ')).then_some("names that end in a dot or a space")
        }
    }
}

fn check_case(names: &Names, siblings: &[EntryId], findings: &mut Findings) {
    let mut seen = HashMap::new();
    for &entry in siblings {
        let Ok(name) = str::from_utf8(names.name(entry)) else { continue };
        if let Some(other) = seen.insert(name.chars().map(fold).collect::<String>(), entry) {
            let both = || format!("{} and {}", names.display(other), names.display(entry));
            findings.block("names that collide by case", both);
        }
    }
}

/// One letter for all that differ only by case. Like Windows, it never makes two of one.
fn fold(letter: char) -> char {
    fn only(mut letters: impl ExactSizeIterator<Item = char>) -> Option<char> {
        letters.next().filter(|_| letters.len() == 0)
    }
    let upper = only(letter.to_uppercase()).unwrap_or(letter);
    only(upper.to_lowercase()).unwrap_or(upper)
}

/// The driver gives `longfilename.txt` the second name `LONGFI~1.TXT`, which may be a sibling's.
fn check_short_names(names: &Names, siblings: &[EntryId], findings: &mut Findings) {
    let mut lookalikes = HashMap::new();
    for &entry in siblings {
        let (stem, extension) = short_parts(names.name(entry));
        if let [start @ .., b'~', b'1'..=b'9'] = &stem[..]
            && is_short(names.name(entry))
        {
            lookalikes.insert((start.to_vec(), extension), entry);
        }
    }
    for &entry in
        siblings.iter().filter(|&&entry| !lookalikes.is_empty() && !is_short(names.name(entry)))
    {
        let (mut stem, mut extension) = short_parts(names.name(entry));
        stem.truncate(6);
        extension.truncate(3);
        if let Some(&other) = lookalikes.get(&(stem, extension)) {
            let both = || format!("{} and {}", names.display(other), names.display(entry));
            findings.block("names that collide with another's 8.3 name", both);
        }
    }
}

fn is_short(name: &[u8]) -> bool {
    let (stem, extension) = short_parts(name);
    let dot = usize::from(!extension.is_empty());
    let unchanged =
        stem.len() + dot + extension.len() == name.len() && !name.iter().any(needs_underscore);
    unchanged && stem.len() <= 8 && extension.len() <= 3
}

fn needs_underscore(byte: &u8) -> bool {
    b"[];,+=".contains(byte)
}

/// The stem and extension as they would be in an 8.3 name, at full length.
fn short_parts(name: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let dot = name.iter().rposition(|&byte| byte == b'.').filter(|&at| at > 0);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let clean = |part: &[u8]| {
        let kept = part.iter().filter(|byte| !b". ".contains(byte));
        kept.map(|byte| if needs_underscore(byte) { b'_' } else { byte.to_ascii_uppercase() })
            .collect()
    };
    (clean(stem), clean(extension))
}
