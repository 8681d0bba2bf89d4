#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <random>

#include "base/precompiled/precompiled.h"
