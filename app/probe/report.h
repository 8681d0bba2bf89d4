#pragma once

#include "app/probe/survey.h"

namespace quicedge::app {

std::string to_text(const std::vector<Survey>& surveys, const Assessment& assessment);
// One object, on one line.
std::string to_json(const std::vector<Survey>& surveys, const Assessment& assessment);

}  // namespace quicedge::app
