package message

// Kind is what a rule or a list entry is about.
type Kind string

// The kinds.
const (
	Tool     Kind = "tool"
	Prompt   Kind = "prompt"
	Resource Kind = "resource"
	Method   Kind = "method"
)

// Listen is the method that opens a listening stream under 2026-07-28.
const Listen = "subscriptions/listen"

// Traits are what is known of a method.
type Traits struct {
	// Known is true for the methods of MCP 2025-06-18, 2025-11-25 and 2026-07-28, and of the tasks and
	// skills extensions. tasks/list is left out, since it shows one user another's tasks.
	Known bool
	// Open methods need no token once a policy has a public rule, if all that they name is public.
	Open bool
	// List methods are answered with a list of tools, prompts, resources or skills.
	List bool
	// Retired methods name a resource, and are not in 2026-07-28.
	Retired bool

	needsName bool // in Mcp-Name, under 2026-07-28
	params    func(*Message, params) error
}

// methods is the whole of what this package knows of MCP's methods.
var methods = map[string]Traits{
	"tools/call":               {Known: true, Open: true, needsName: true, params: readCall(Tool)},
	"prompts/get":              {Known: true, Open: true, needsName: true, params: readCall(Prompt)},
	"resources/read":           {Known: true, Open: true, needsName: true, params: readURI},
	"resources/subscribe":      {Known: true, Open: true, Retired: true, params: readURI},
	"resources/unsubscribe":    {Known: true, Open: true, Retired: true, params: readURI},
	"resources/directory/read": {Known: true, Open: true, List: true, params: readURI},
	"skills/get":               {Known: true, Open: true, params: readURI},
	"completion/complete":      {Known: true, Open: true, params: readCompletion},
	Listen:                     {Known: true, Open: true, params: readListen},

	"tools/list":               {Known: true, Open: true, List: true},
	"prompts/list":             {Known: true, Open: true, List: true},
	"resources/list":           {Known: true, Open: true, List: true},
	"resources/templates/list": {Known: true, Open: true, List: true},
	"skills/list":              {Known: true, List: true},

	"initialize":       {Known: true, Open: true},
	"server/discover":  {Known: true, Open: true},
	"ping":             {Known: true, Open: true},
	"logging/setLevel": {Known: true, Open: true},

	"tasks/get":    {Known: true, params: readTask},
	"tasks/result": {Known: true, params: readTask},
	"tasks/update": {Known: true, params: readTask},
	"tasks/cancel": {Known: true, params: readTask},

	"sampling/createMessage": {Known: true},
	"elicitation/create":     {Known: true},
	"roots/list":             {Known: true},

	"notifications/initialized":                {Known: true, Open: true},
	"notifications/cancelled":                  {Known: true, Open: true},
	"notifications/progress":                   {Known: true, Open: true},
	"notifications/message":                    {Known: true, Open: true},
	"notifications/roots/list_changed":         {Known: true, Open: true},
	"notifications/tools/list_changed":         {Known: true, Open: true},
	"notifications/prompts/list_changed":       {Known: true, Open: true},
	"notifications/resources/list_changed":     {Known: true, Open: true},
	"notifications/resources/updated":          {Known: true, Open: true},
	"notifications/elicitation/complete":       {Known: true, Open: true},
	"notifications/subscriptions/acknowledged": {Known: true, Open: true},
	"notifications/tasks":                      {Known: true, Open: true},
	"notifications/tasks/status":               {Known: true, Open: true},
}

// UsedBy returns the method by which something of this kind is used.
func (k Kind) UsedBy() string {
	switch k {
	case Tool:
		return "tools/call"
	case Prompt:
		return "prompts/get"
	}
	return "resources/read"
}
