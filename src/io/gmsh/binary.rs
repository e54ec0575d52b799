//! The nodes and the elements of a binary Gmsh file.

use super::{Parts, Version, corner_count};
use crate::error::{Error, Result, input, require};

/// The bytes that are still to be read.
struct Cursor<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    /// The bytes of a count or a tag in version 4.
    width: usize,
}

fn damaged() -> Error {
    input!("the binary mesh is cut short or damaged: write it again")
}

impl Cursor<'_> {
    /// The rest of the line.
    fn line(&mut self) -> Result<String> {
        let end = memchr::memchr(b'\n', self.rest).ok_or_else(damaged)?;
        let line = self.rest.split_off(..=end).ok_or_else(damaged)?;
        Ok(String::from_utf8_lossy(line).trim().into())
    }

    /// Goes past the line that has this name.
    fn find(&mut self, name: &str) -> Result<()> {
        loop {
            let start = memchr::memmem::find(self.rest, name.as_bytes());
            self.rest = &self.rest[start.ok_or_else(damaged)?..];
            if self.line()? == name {
                return Ok(());
            }
        }
    }

    /// Checks that a section ends here.
    fn end(&self, name: &str) -> Result<()> {
        let is_there = self.rest.trim_ascii_start().starts_with(name.as_bytes());
        is_there.then_some(()).ok_or_else(damaged)
    }

    fn whole(&mut self, width: usize) -> Result<u64> {
        let bytes = self.rest.split_off(..width).ok_or_else(damaged)?.iter();
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        Ok(if self.is_big_endian {
            bytes.fold(0, append)
        } else {
            bytes.rev().fold(0, append)
        })
    }

    fn wholes(&mut self, count: u64, width: usize) -> Result<Vec<u64>> {
        (0..count).map(|_| self.whole(width)).collect()
    }

    /// East and north, of so many coordinates.
    fn position(&mut self, coordinates: u64) -> Result<[f64; 2]> {
        let bits = self.wholes(coordinates, 8)?;
        Ok([bits[0], bits[1]].map(f64::from_bits))
    }

    /// The count on a line of its own, as version 2 has it.
    fn count(&mut self) -> Result<u64> {
        self.line()?.parse().map_err(|_| damaged())
    }

    fn nodes(&mut self, version: Version, parts: &mut Parts) -> Result<()> {
        if version == Version::Two {
            for _ in 0..self.count()? {
                parts
                    .add_node(self.whole(4)?, self.position(3)?)
                    .map_err(Error::Input)?;
            }
            return Ok(());
        }
        for _ in 0..self.wholes(4, self.width)?[0] {
            // The dimension, the entity, and whether parametric coordinates follow.
            let block = self.wholes(3, 4)?;
            let count = self.whole(self.width)?;
            for tag in self.wholes(count, self.width)? {
                let position = self.position(3 + block[0] * block[2].min(1))?;
                parts.add_node(tag, position).map_err(Error::Input)?;
            }
        }
        Ok(())
    }

    /// A block of elements, each with so many numbers before its nodes.
    fn block(
        &mut self,
        [kind, count, leading]: [u64; 3],
        width: usize,
        parts: &mut Parts,
    ) -> Result<()> {
        let corners = corner_count(kind as usize).map_err(Error::Input)? as u64;
        for _ in 0..count {
            let element = self.wholes(leading + corners, width)?;
            parts
                .add_element(kind as usize, &element[leading as usize..])
                .map_err(Error::Input)?;
        }
        Ok(())
    }

    fn elements(&mut self, version: Version, parts: &mut Parts) -> Result<()> {
        if version == Version::Two {
            let mut left = self.count()?;
            while left > 0 {
                // The type, the count, and the tags of each.
                let block = self.wholes(3, 4)?;
                self.block([block[0], block[1], 1 + block[2]], 4, parts)?;
                left = left.saturating_sub(block[1]);
            }
            return Ok(());
        }
        for _ in 0..self.wholes(4, self.width)?[0] {
            let kind = self.wholes(3, 4)?[2];
            let count = self.whole(self.width)?;
            self.block([kind, count, 1], self.width, parts)?;
        }
        Ok(())
    }
}

pub fn read(bytes: &[u8], version: Version, width: usize, parts: &mut Parts) -> Result<()> {
    let mut cursor = Cursor {
        rest: bytes,
        is_big_endian: false,
        width,
    };
    cursor.find("$MeshFormat")?;
    cursor.line()?;
    // The number 1 shows the order of the bytes.
    let one = cursor.whole(4)?;
    require!(
        one == 1 || one == 1 << 24,
        "the mesh says that it is binary, and is not: write it again"
    );
    cursor.is_big_endian = one != 1;
    cursor.find("$Nodes")?;
    cursor.nodes(version, parts)?;
    cursor.end("$EndNodes")?;
    cursor.find("$Elements")?;
    cursor.elements(version, parts)?;
    cursor.end("$EndElements")
}
