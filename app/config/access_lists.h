#pragma once

#include <map>

#include "app/config/reader.h"
#include "wire/access_list.h"

namespace quicedge::app::config {

// Reads allow, allow_file, deny and deny_file. A file is read once, however many tables name it.
class AccessReader {
 public:
  // Either side that the table does not set is as in `access`.
  wire::AccessList read(const Table& table, wire::AccessList access = {});

 private:
  wire::AccessList::Sets read_sets(const Value& list, const Value& files);
  std::shared_ptr<const wire::PrefixSet> read_file(const Value& file);

  std::map<std::filesystem::path, std::shared_ptr<const wire::PrefixSet>> files_;
};

std::vector<wire::Prefix> read_prefix_list(const Value& list);
wire::AccessList::Sets read_prefixes(const Value& list);

// It does not report a wrong one: read_dataplane() does.
std::optional<wire::Endpoint> listener_address(const Table& listener);

// Of each [[listener]] that has a list.
std::vector<std::pair<wire::Endpoint, wire::AccessList>> read_listener_access(const Table& root);

}  // namespace quicedge::app::config
