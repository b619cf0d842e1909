#pragma once

#include "worker/engine/task/stage.h"

namespace sla2::engine {

extern const Stage kPrepare, kPretrain, kCalibrate, kFinetune, kFewStep, kEvaluate, kExport;

inline const Stages kStages{
    {v1::STAGE_PREPARE, &kPrepare},   {v1::STAGE_PRETRAIN, &kPretrain}, {v1::STAGE_CALIBRATE, &kCalibrate},
    {v1::STAGE_FINETUNE, &kFinetune}, {v1::STAGE_FEW_STEP, &kFewStep},  {v1::STAGE_EVALUATE, &kEvaluate},
    {v1::STAGE_EXPORT, &kExport},
};

}  // namespace sla2::engine
