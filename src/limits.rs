//! What the machine, the control groups and the process's own limits leave free.

use std::fs::read_to_string;
use std::path::Path;

/// The share of a limit on addresses that data can have. Code, stacks and the
/// allocator's reserves take the rest.
const USABLE: f64 = 0.8;

/// The number after a name, at the start of a line.
fn entry(text: &str, name: &str) -> Option<f64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// A limit, and the bytes that already count against it.
type Limit = (f64, f64);

/// Those of `ulimit -v` and `ulimit -d`.
fn of_process() -> Vec<Limit> {
    let [limits, status] = ["limits", "status"]
        .map(|name| read_to_string(format!("/proc/self/{name}")).unwrap_or_default());
    let held = 1024.0 * entry(&status, "VmRSS:").unwrap_or(0.0);
    let found = ["Max address space", "Max data size"]
        .into_iter()
        .filter_map(|name| entry(&limits, name));
    found.map(|limit| (USABLE * limit, held)).collect()
}

/// Those of the control groups that `membership` lists, and of every group above them.
/// Cached files do not count, as they give way.
fn of_groups(membership: &str, root: &Path) -> Vec<Limit> {
    let mut limits = Vec::new();
    for line in membership.lines() {
        let (folder, names, held, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("", &["memory.max", "memory.high"][..], "anon ", group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => (
                "memory",
                &["memory.limit_in_bytes"][..],
                "total_rss ",
                group,
            ),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let read = |name: &str| read_to_string(root.join(folder).join(group).join(name)).ok();
            let held = || {
                read("memory.stat")
                    .and_then(|text| entry(&text, held))
                    .unwrap_or(0.0)
            };
            limits.extend(
                names
                    .iter()
                    .filter_map(|name| Some((entry(&read(name)?, "")?, held()))),
            );
        }
    }
    limits
}

fn of_own_groups() -> Vec<Limit> {
    let membership = read_to_string("/proc/self/cgroup").unwrap_or_default();
    of_groups(&membership, Path::new("/sys/fs/cgroup"))
}

/// The most that the process could ever hold.
pub fn ceiling() -> f64 {
    let limits = of_process().into_iter().chain(of_own_groups());
    limits.map(|limit| limit.0).fold(f64::INFINITY, f64::min)
}

/// What each of so many processes on this machine may still take.
pub fn free_bytes(processes: usize) -> f64 {
    const WHEN_UNKNOWN: f64 = 8e9;
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let machine = match system.available_memory() {
        0 => WHEN_UNKNOWN,
        bytes => bytes as f64,
    };
    let least = |limits: Vec<Limit>, most| {
        limits
            .iter()
            .map(|(limit, held)| (limit - held).max(0.0))
            .fold(most, f64::min)
    };
    least(
        of_process(),
        least(of_own_groups(), machine) / processes as f64,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_above_the_processs_own_sets_a_limit() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("jobs/memory.max", "4000\n"),
            ("jobs/memory.stat", "anon_thp 7\nanon 1000\nfile 2500\n"),
            ("jobs/mine/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "9000\n"),
            ("memory/old/memory.limit_in_bytes", "5000\n"),
        ] {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        assert_eq!(
            of_groups("0::/jobs/mine\n", root.path()),
            [(4000.0, 1000.0)]
        );
        assert_eq!(
            of_groups("5:cpu:/jobs\n4:memory:/old\n", root.path()),
            [(5000.0, 0.0), (9000.0, 0.0)]
        );
    }
}
