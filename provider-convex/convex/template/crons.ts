import { cronJobs } from "convex/server";
import { scheduleCompaction } from "synclane-convex";

const crons = cronJobs();
scheduleCompaction(crons);

export default crons;
